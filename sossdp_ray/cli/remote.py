"""`sossdp submit`, `status`, `logs`, `stop` and `fetch`."""

import json
import math
import os
import shutil
import sys
import tempfile
import zipfile
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any

from sossdp_ray.engine.jobs import UPLOAD_BYTES, Jobs
from sossdp_ray.model.records import Progress
from sossdp_ray.report.console import Console, printable
from sossdp_ray.system.atomic import check_writable, replacing

REQUEST_FILE = "request.json"


def is_uri(place: str | None) -> bool:
    return "://" in (place or "")


def submit(options: Namespace) -> int:
    notes: list[str] = []
    sent = _options_to_send(options)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        title = _gather(sent, folder, notes.append)
        (folder / REQUEST_FILE).write_text(json.dumps({**sent, "title": title}))
        jobs = Jobs(options.address)
        job = jobs.submit(folder, title + (f", k={options.k}" if options.k else ""))
    if options.dashboard:
        notes.append(f"dashboard: {jobs.url}/#/jobs/{job}")
    if options.out and not is_uri(options.out):
        notes.append("a job keeps its files on the cluster: give --out to `sossdp fetch`, or a URI")
    for note in notes:
        Console(sys.stderr).notice(note)
    print(json.dumps({"job": job}) if options.json else job)
    return 0


def _options_to_send(options: Namespace) -> dict[str, Any]:
    from sossdp_ray.files.outputs import SOLVE_FILES

    sent = vars(options) | {"address": None, "dashboard": None, "json": False}
    sent["out"] = options.out if is_uri(options.out) else None
    if options.certificate:
        sent["certificate"] = Path(options.certificate).name
        if sent["certificate"] in ("", "..", *SOLVE_FILES):
            raise ValueError(
                f"--certificate is {options.certificate!r}, which a job cannot call it"
            )
    return sent


def _gather(sent: dict[str, Any], folder: Path, notify: Callable[[str], None]) -> str:
    """Copy the local inputs to `folder` and rename them in `sent`. Returns the data's title."""
    from sossdp_ray.cli.request import INPUTS, read_request
    from sossdp_ray.model.reduction import reduce

    given = {name: sent[name] for name in INPUTS if sent[name] is not None}
    local = {name: path for name, path in given.items() if not is_uri(path)}
    if list(local.values()).count("-") == 1:
        name = next(name for name in local if local[name] == "-")
        with (folder / name).open("wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
        local[name] = str(folder / name)
    size = sum(os.path.getsize(path) for path in local.values() if os.path.isfile(path))
    if size > UPLOAD_BYTES:
        raise ValueError(
            f"the inputs have {size / 2**20:,.0f} MiB, and Ray uploads under 100: name them by a "
            "URI that the cluster can read, such as s3://bucket/data or file:///path/on/the/head"
        )
    title = os.path.basename(given["data"].partition("?")[0].rstrip("/"))
    if local.keys() == given.keys():  # so that bad input fails here
        request = read_request(Namespace(**sent | local), notify)
        reduce(request.problem())
        title = request.title
    for name, path in local.items():
        if os.path.isdir(path):
            shutil.copytree(path, folder / name)
        elif path != str(folder / name):
            shutil.copyfile(path, folder / name)
        sent[name] = name
    return title


def status(options: Namespace) -> int:
    jobs = Jobs(options.address)
    details, progress = jobs.details(options.job), jobs.progress(options.job)
    state = details.status.value.lower()
    if options.json:
        print(json.dumps({"job": options.job, "state": state, **progress}))
        return 0
    print(f"{options.job}: {state}" + (f" ({progress['status']})" if "status" in progress else ""))
    if "nodes" in progress:
        print(_progress(progress).line())
    elif state == "failed":
        print(printable((details.message or "").strip().rpartition("\n")[2]))
    return 0


def logs(options: Namespace) -> int:
    for line in Jobs(options.address).logs(options.job).splitlines():
        print(printable(line))
    return 0


def stop(options: Namespace) -> int:
    Jobs(options.address).stop(options.job)
    return status(options)


def fetch(options: Namespace) -> int:
    jobs = Jobs(options.address)
    state = jobs.details(options.job).status
    if not state.is_terminal():
        raise ValueError(
            f"job {options.job} is still {state.value.lower()}: wait for it, or stop it"
        )
    folder = Path(options.out or options.job)
    with tempfile.TemporaryFile() as download:
        if not jobs.download_results(options.job, download):
            print(
                f"sossdp: job {options.job} {state.value.lower()} with no result: see its logs",
                file=sys.stderr,
            )
            return 1
        try:
            with zipfile.ZipFile(download) as zipped:
                fields = json.loads(zipped.read("result.json"))
                for name in zipped.namelist():
                    check_writable("the output", folder / Path(name).name)
                    with zipped.open(name) as source, replacing(folder / Path(name).name) as file:
                        shutil.copyfileobj(source, file)
        except (zipfile.BadZipFile, KeyError) as error:
            raise ValueError(
                f"the results of job {options.job} arrived damaged: fetch again"
            ) from error
    print(json.dumps(fields) if options.json else folder)
    return 0 if fields["labels"] is not None else 1


def _progress(stored: dict[str, Any]) -> Progress:
    return Progress._make(
        math.inf if stored[name] is None else stored[name] for name in Progress._fields
    )
