"""`sossdp submit`, `status`, `logs`, `stop` and `fetch`."""

import json
import math
import os
import shutil
import sys
import tempfile
import zipfile
from argparse import Namespace
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from sossdp_ray.engine.jobs import UPLOAD_BYTES, Jobs
from sossdp_ray.io.outputs import RESULT, SOLVE_FILES, check_outputs, publishing
from sossdp_ray.report.console import Console, printable
from sossdp_ray.search.records import Progress
from sossdp_ray.system import places
from sossdp_ray.system.atomic import replacing

REQUEST_FILE = "request.json"
CHECKPOINTS = "sossdp-checkpoints"  # in the home folder on the head, for those with a relative path


def submit(options: Namespace) -> int:
    notes: list[str] = []
    sent = _options_to_send(options, notes.append)
    with tempfile.TemporaryDirectory() as scratch:
        # Ray would leave out of a folder whatever a .gitignore names, but it sends a zip whole.
        package = Path(scratch, "job.zip")
        with zipfile.ZipFile(package, "w", strict_timestamps=False) as zipped:
            title = _pack_inputs(sent, zipped, Path(scratch), notes.append)
            zipped.writestr(REQUEST_FILE, json.dumps({**sent, "title": title}))
        jobs = Jobs(options.address)
        job = jobs.submit(package, title + (f", k={options.k}" if options.k else ""))
    if options.dashboard:
        notes.append(f"dashboard: {jobs.url}/#/jobs/{job}")
    for note in notes:
        Console(sys.stderr).notice(note)
    print(json.dumps({"job": job}) if options.json else job)
    return 0


def _options_to_send(options: Namespace, notify: Callable[[str], None]) -> dict[str, Any]:
    sent = vars(options) | {"address": None, "dashboard": None, "json": False}
    if options.out and not places.is_uri(options.out):
        notify("a job keeps its files on the cluster: give --out to `sossdp fetch`, or a URI")
        sent["out"] = None
    if options.certificate and places.split(options.certificate)[1] in ("", "..", *SOLVE_FILES):
        raise ValueError(f"--certificate is {options.certificate!r}, which a job cannot call it")
    checkpoint = options.checkpoint
    if checkpoint and not places.is_uri(checkpoint) and not os.path.isabs(checkpoint):
        notify(f"the checkpoint is kept on the cluster's head, in ~/{CHECKPOINTS}/{checkpoint}")
    return sent


def _pack_inputs(
    sent: dict[str, Any], zipped: zipfile.ZipFile, scratch: Path, notify: Callable[[str], None]
) -> str:
    """Check the local inputs, pack them, and rename them in `sent`. Returns the data's title."""
    from sossdp_ray.cli.request import INPUTS, read_request, title_of
    from sossdp_ray.cli.streaming import check_options
    from sossdp_ray.problem.reducing import reduce

    given = {name: sent[name] for name in INPUTS if sent[name] is not None}
    local = {name: path for name, path in given.items() if not places.is_uri(path)}
    if list(local.values()).count("-") == 1:
        name = next(name for name in local if local[name] == "-")
        with (scratch / name).open("wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
        local[name] = str(scratch / name)
    files = {member: file for name in local for member, file in _files_of(name, local[name])}
    _check_upload_size(files.values())
    if sent["stream"]:
        check_options(Namespace(**sent))
        if "data" in local:
            raise ValueError("to stream in a job, name the data by a URI that every node can read")
    if local.keys() == given.keys():  # so that bad input fails here
        request = read_request(Namespace(**sent | local), notify)
        if not sent["group_by"]:
            reduce(request.problem())
    for member, path in files.items():
        zipped.write(path, member)
    sent.update({name: name for name in local})
    return title_of(given["data"])


def _files_of(name: str, path: str) -> Iterator[tuple[str, str]]:
    """Each file of the input at `path`, after what it is called in the job's folder."""
    if not os.path.isdir(path):
        yield name, path
    for folder, _, names in os.walk(path, followlinks=True):
        for file in (os.path.join(folder, each) for each in names):
            yield f"{name}/{os.path.relpath(file, path)}", file


def _check_upload_size(paths: Iterable[str]) -> None:
    size = sum(os.path.getsize(path) for path in paths if os.path.isfile(path))
    if size > UPLOAD_BYTES:
        raise ValueError(
            f"the inputs have {size / 2**20:,.0f} MiB, and Ray uploads under 100: name them by a "
            "URI that the cluster can read, such as s3://bucket/data or file:///path/on/the/head"
        )


def status(options: Namespace) -> int:
    jobs = Jobs(options.address)
    details = jobs.details(options.job)
    progress = jobs.progress(options.job)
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
    folder = options.out or options.job
    with tempfile.TemporaryFile() as download:
        if not jobs.download_results(options.job, download):
            print(
                f"sossdp: job {options.job} {state.value.lower()} with no result: see its logs",
                file=sys.stderr,
            )
            return 1
        try:
            with zipfile.ZipFile(download) as zipped:
                fields = json.loads(zipped.read(RESULT))
                _unpack(zipped, folder)
        except (zipfile.BadZipFile, KeyError) as error:
            raise ValueError(
                f"the results of job {options.job} arrived damaged: fetch again"
            ) from error
    print(json.dumps(fields) if options.json else places.without_secrets(folder))
    has_clustering = fields["labels"] or fields.get("centers")  # streamed data has only the latter
    return 0 if has_clustering else 1


def _unpack(zipped: zipfile.ZipFile, folder: str) -> None:
    members = {Path(member).name: member for member in zipped.namelist()}
    check_outputs([places.join(folder, name) for name in members], inputs=[])
    with publishing(folder, SOLVE_FILES) as scratch:
        for name, member in members.items():
            with zipped.open(member) as source, replacing(scratch / name) as file:
                shutil.copyfileobj(source, file)


def _progress(stored: dict[str, Any]) -> Progress:
    return Progress._make(
        math.inf if stored[name] is None else stored[name] for name in Progress._fields
    )
