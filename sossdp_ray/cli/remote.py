"""`sossdp submit`, `status`, `logs`, `stop` and `fetch`."""

import json
import math
import shutil
import sys
import tempfile
import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from sossdp_ray.engine.jobs import Jobs
from sossdp_ray.model.records import Progress
from sossdp_ray.report.console import Console, printable
from sossdp_ray.system.atomic import check_writable, replacing

REQUEST_FILE = "request.json"


def submit(options: Namespace) -> int:
    from sossdp_ray.cli.request import INPUTS, input_paths, read_request
    from sossdp_ray.files.outputs import SOLVE_FILES
    from sossdp_ray.model.reduction import reduce

    url = options.address
    notes: list[str] = []
    sent: dict[str, Any] = {
        **vars(options),
        "address": None,
        "dashboard": None,
        "out": None,
        "json": False,
    }
    if options.certificate:
        sent["certificate"] = Path(options.certificate).name
        if sent["certificate"] in ("", "..", *SOLVE_FILES):
            raise ValueError(
                f"--certificate is {options.certificate!r}, which a job cannot call it"
            )
    with tempfile.TemporaryDirectory() as scratch:
        folder, local = Path(scratch), dict(sent)
        if input_paths(options).count("-") == 1:
            name = next(name for name in INPUTS if sent[name] == "-")
            with (folder / name).open("wb") as file:
                shutil.copyfileobj(sys.stdin.buffer, file)
            local[name] = str(folder / name)
        request = read_request(Namespace(**local), notes.append)  # so that bad input fails here
        reduce(request.problem())
        for name in (name for name in INPUTS if sent[name] is not None):
            if sent[name] != "-":
                shutil.copyfile(sent[name], folder / name)
            sent[name] = name
        (folder / REQUEST_FILE).write_text(json.dumps({**sent, "title": request.title}))
        jobs = Jobs(url)
        job = jobs.submit(folder, f"{request.title}, k={request.k}")
    notes += [f"dashboard: {jobs.url}/#/jobs/{job}"] * bool(options.dashboard)
    notes += ["a job keeps its files on the cluster: give --out to `sossdp fetch`"] * bool(
        options.out
    )
    for note in notes:
        Console(sys.stderr).notice(note)
    print(json.dumps({"job": job}) if options.json else job)
    return 0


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
