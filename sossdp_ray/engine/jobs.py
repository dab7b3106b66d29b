"""Solves as Ray jobs, through the dashboard's Jobs API and its log files.

A job's inputs and options travel as files in its working folder, and its command line never varies.
It leaves its progress and results below Ray's log folder, from where the dashboard serves them.
"""

import contextlib
import json
import logging
import os
import re
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any
from urllib.parse import urlsplit

import ray
import requests
from ray.job_submission import JobDetails, JobSubmissionClient

from sossdp_ray.engine.errors import ClusterError, one_line

# The head's PATH may lack Ray's Python. The raylet, which is the shell's grandparent, names it.
ENTRYPOINT = (
    "raylet=$(sed -n 's/^PPid:[[:space:]]*//p' /proc/$PPID/status); "
    r"python=$(tr '\0' '\n' < /proc/$raylet/cmdline | "
    r"sed -n 's/^--python_worker_command=\([^ ]*\).*/\1/p'); "
    'exec "${python:-python}" -m sossdp_ray.cli.job'
)
UPLOAD_BYTES = 99 * 2**20  # the dashboard takes 100 MiB
JOB_VARIABLE = "SOSSDP_JOB"
PROGRESS_FILE = "progress.json"
RESULTS_FILE = "results.zip"
ANSWER_SECONDS = 10  # the longest wait for the dashboard to answer
UPLOAD_SECONDS = 120  # the longest wait for it to store a job's files
DOWNLOAD_SECONDS = 86_400  # or the dashboard cuts a file off after 30 s
STOP_SECONDS = 120  # for a stopped job to write its results, before Ray kills it


def job_folder(job: str) -> str:
    """Where a job writes, relative to Ray's log folder."""
    return f"sossdp/{job}"


def _token_header() -> dict[str, str]:
    """From where Ray's own clients take the token."""
    token = os.environ.get("RAY_AUTH_TOKEN", "")
    path = Path(os.environ.get("RAY_AUTH_TOKEN_PATH") or "~/.ray/auth_token").expanduser()
    if not token and path.is_file():
        token = path.read_text()
    is_used = token.strip() and os.environ.get("RAY_AUTH_MODE", "").lower() != "disabled"
    return {"Authorization": f"Bearer {token.strip()}"} if is_used else {}


class Jobs:
    """Raises `ClusterError`, with a one-line cause, whenever the cluster does not do as asked."""

    def __init__(self, url: str) -> None:
        self.url = (url if "://" in url else f"http://{url}").rstrip("/")
        if urlsplit(self.url).scheme not in ("http", "https"):
            raise ClusterError(
                f"address is {url!r}, but must be a dashboard URL, as http://HOST:8265"
            )
        logging.getLogger("ray").setLevel(logging.ERROR)
        logging.getLogger("ray.dashboard.modules.dashboard_sdk").setLevel(logging.ERROR)
        for name in ("RAY_ADDRESS", "RAY_API_SERVER_ADDRESS"):  # Ray's client would prefer these
            os.environ.pop(name, None)
        with self._explained():
            self.ray_version = self._get("/api/version").json()["ray_version"]
            self._client = JobSubmissionClient(self.url, headers=_token_header())

    def submit(self, package: Path, title: str) -> str:
        """Start a job in the folder that the zip file `package` holds, and return its id."""
        if self.ray_version != ray.__version__:
            raise ClusterError(
                f"the cluster runs Ray {self.ray_version}, but this is Ray {ray.__version__}"
            )
        job = f"sossdp-{uuid.uuid4().hex[:10]}"
        variables = {JOB_VARIABLE: job, "RAY_JOB_STOP_WAIT_TIME_S": str(STOP_SECONDS)}
        with self._explained():
            self._client.submit_job(
                entrypoint=ENTRYPOINT,
                submission_id=job,
                runtime_env={
                    "working_dir": self._upload(package, f"{job}.zip"),
                    "env_vars": variables,
                    "config": {"eager_install": False},
                },
                metadata={"solve": title},
            )
        return job

    def details(self, job: str) -> JobDetails:
        if not re.fullmatch(r"[\w-]+", job, re.ASCII):
            raise ClusterError(f"job is {job!r}, but must be an id that `sossdp submit` printed")
        with self._explained():
            try:
                return self._client.get_job_info(job)
            except RuntimeError as error:
                if "404" not in str(error):
                    raise
        raise ClusterError(f"the cluster at {self.url} has no job {job}")

    def progress(self, job: str) -> dict[str, Any]:
        """What the job last wrote of its bounds; empty before it has begun."""
        with self._explained(), self._file(job, PROGRESS_FILE) as chunks:
            return dict(json.loads(b"".join(chunks) or b"{}"))

    def logs(self, job: str) -> str:
        self.details(job)
        with self._explained():
            return self._client.get_job_logs(job)

    def stop(self, job: str) -> JobDetails:
        """Stop a job, and wait until it has written its results."""
        deadline = time.monotonic() + STOP_SECONDS + ANSWER_SECONDS
        if not self.details(job).status.is_terminal():
            with self._explained():
                self._client.stop_job(job)
        while (
            not (details := self.details(job)).status.is_terminal() and time.monotonic() < deadline
        ):
            time.sleep(0.2)
        return details

    def download_results(self, job: str, into: IO[bytes]) -> bool:
        with self._explained(), self._file(job, RESULTS_FILE) as chunks:
            return sum(into.write(chunk) for chunk in chunks) > 0

    @contextlib.contextmanager
    def _file(self, job: str, name: str) -> Iterator[Iterator[bytes]]:
        node = self.details(job).driver_node_id
        path = f"{job_folder(job)}/{name}"
        listing = self._get("/api/v0/logs", node_id=node, glob=path).json() if node else {}
        if any(listing.get("data", {}).get("result", {}).values()):
            query = {"node_id": node, "filename": path, "lines": -1, "timeout": DOWNLOAD_SECONDS}
            with self._get("/api/v0/logs/file", **query) as response:
                yield response.iter_content(1 << 20)
        else:
            yield iter(())

    def _upload(self, package: Path, name: str) -> str:
        """Return its URI. Ray 2.54's own client sends a zip file only from inside the cluster."""
        with package.open("rb") as file:
            url = f"{self.url}/api/packages/gcs/{name}"
            response = requests.put(url, file, headers=_token_header(), timeout=UPLOAD_SECONDS)
        response.raise_for_status()
        return f"gcs://{name}"

    def _get(self, path: str, **query: Any) -> requests.Response:
        """Ray's own clients set no time limit, and print on failure."""
        response = requests.get(
            self.url + path, query, headers=_token_header(), timeout=ANSWER_SECONDS, stream=True
        )
        if response.status_code in (401, 403):
            raise ClusterError(
                f"the cluster at {self.url} refused the token, or got none: put the cluster's "
                "token in RAY_AUTH_TOKEN or ~/.ray/auth_token"
            )
        response.raise_for_status()
        return response

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except ClusterError:
            raise
        except (requests.ConnectionError, requests.Timeout) as error:
            raise ClusterError(
                f"address {self.url!r} is unreachable: no Ray dashboard answers there"
            ) from error
        except (OSError, RuntimeError, ValueError, KeyError) as error:
            raise ClusterError(
                f"the Ray dashboard at {self.url} failed: {one_line(error)}"
            ) from error
