"""The program of a submitted job: solve the request in the working folder, on this cluster."""

import contextlib
import json
import os
import shutil
import time
import zipfile
from argparse import Namespace
from pathlib import Path
from typing import Any

from sossdp_ray.cli.main import BAD_INPUT, leave
from sossdp_ray.cli.remote import CHECKPOINTS, REQUEST_FILE
from sossdp_ray.cli.request import input_paths
from sossdp_ray.cli.solving import solve
from sossdp_ray.engine.connection import connected
from sossdp_ray.engine.jobs import JOB_VARIABLE, PROGRESS_FILE, RESULTS_FILE, job_folder
from sossdp_ray.io.outputs import RESULT, SOLVE_FILES, check_outputs, publishing, write_text
from sossdp_ray.report.console import printable
from sossdp_ray.result import finite
from sossdp_ray.search.records import Progress
from sossdp_ray.system import places
from sossdp_ray.system.atomic import replacing
from sossdp_ray.system.publishing import publishing_file

PROGRESS_SECONDS = 1.0


class _ProgressFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._written = 0.0
        self.fields: dict[str, Any] = {}

    def watch(self, progress: Progress) -> None:
        if progress.is_last or time.monotonic() - self._written >= PROGRESS_SECONDS:
            self._written = time.monotonic()
            values = {**progress._asdict(), "objective": progress.upper_bound, "gap": progress.gap}
            self.update({name: finite(value) for name, value in values.items()})

    def update(self, fields: dict[str, Any]) -> None:
        self.fields |= fields
        with contextlib.suppress(OSError):  # a full disk must not end the solve
            write_text(self.path, json.dumps(self.fields))


def main() -> int:
    options = Namespace(**json.loads(Path(REQUEST_FILE).read_text()))
    options.address = None if options.engine == "local" else "auto"
    with connected("auto") as connection:
        folder = Path(connection.session_folder, "logs", job_folder(os.environ[JOB_VARIABLE]))
        (folder / "work").mkdir(parents=True)
        try:
            status = _run(options, folder)
        except (ValueError, OSError) as error:
            print(f"sossdp: {printable(str(error))}")
            return BAD_INPUT
        finally:
            shutil.rmtree(folder / "work")
    return BAD_INPUT if status == BAD_INPUT else 0  # to Ray, a proof of infeasibility is a success


def _run(options: Namespace, folder: Path) -> int:
    """The results go in `folder` for `fetch`, and then to any URIs."""
    out = folder / "work/out"
    out_uri = options.lasting_out = options.out
    certificate_uri = options.certificate if places.is_uri(options.certificate) else None
    lasting = [places.join(out_uri, name) for name in SOLVE_FILES if out_uri]
    check_outputs(lasting + ([certificate_uri] if certificate_uri else []), input_paths(options))
    options.out = str(out)
    if options.certificate:
        options.certificate = str(out / places.split(options.certificate)[1])
    if options.checkpoint and not places.is_uri(options.checkpoint):
        # The working folder is in a cache that Ray empties. An absolute path stays as it is.
        options.checkpoint = str(Path.home() / CHECKPOINTS / options.checkpoint)

    progress = _ProgressFile(folder / PROGRESS_FILE)
    status = solve(options, progress.watch)
    with replacing(folder / RESULTS_FILE) as file, zipfile.ZipFile(file, "w") as zipped:
        for path in sorted(out.iterdir()):
            zipped.write(path, path.name)
    result = json.loads((out / RESULT).read_text())
    # A solve by groups has none of these.
    shown = {"status", "objective", "lower_bound", "gap"} & result.keys()
    progress.update({name: result[name] for name in shown})

    if certificate_uri and os.path.exists(options.certificate):
        with open(options.certificate, "rb") as source, publishing_file(certificate_uri) as file:
            shutil.copyfileobj(source, file)
    if out_uri:
        with publishing(out_uri, SOLVE_FILES) as scratch:
            shutil.copytree(out, scratch, dirs_exist_ok=True)
    return status


if __name__ == "__main__":
    leave(main())
