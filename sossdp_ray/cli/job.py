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

from pyarrow import fs

from sossdp_ray.cli.main import BAD_INPUT, leave
from sossdp_ray.cli.remote import REQUEST_FILE, is_uri
from sossdp_ray.cli.request import INPUTS
from sossdp_ray.cli.solving import solve
from sossdp_ray.engine.connection import connected
from sossdp_ray.engine.jobs import JOB_VARIABLE, PROGRESS_FILE, RESULTS_FILE, job_folder
from sossdp_ray.files.outputs import RESULT, write_text
from sossdp_ray.model.records import Progress
from sossdp_ray.report.console import printable
from sossdp_ray.result import finite
from sossdp_ray.system.atomic import replacing
from sossdp_ray.system.folders import open_folder, open_uri, without_secrets

PROGRESS_SECONDS = 1.0


class _ProgressFile:
    def __init__(self, path: Path) -> None:
        self.path, self._written = path, 0.0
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
            print(f"sossdp: {printable(without_secrets(str(error)))}")
            return BAD_INPUT
        finally:
            shutil.rmtree(folder / "work")
    return BAD_INPUT if status == BAD_INPUT else 0  # to Ray, a proof of infeasibility is a success


def _run(options: Namespace, folder: Path) -> int:
    """The results go in `folder` for `fetch`, and then to any URI."""
    lasting, out = options.out and open_folder("--out", options.out), folder / "work/out"
    for name in INPUTS:
        if is_uri(uri := getattr(options, name)):
            setattr(options, name, _local_path(uri, folder / "work" / name))
    options.out = str(out)
    options.certificate = options.certificate and str(out / options.certificate)
    progress = _ProgressFile(folder / PROGRESS_FILE)
    status = solve(options, progress.watch)
    with replacing(folder / RESULTS_FILE) as file, zipfile.ZipFile(file, "w") as zipped:
        for path in sorted(out.iterdir()):
            zipped.write(path, path.name)
    result = json.loads((out / RESULT).read_text())
    progress.update({name: result[name] for name in ("status", "objective", "lower_bound", "gap")})
    for path in sorted(out.iterdir()) if lasting else ():
        lasting.write(path.name, path.read_bytes())
    return status


def _local_path(uri: str, copy: Path) -> str:
    system, path = open_uri(uri)
    if system.type_name == "local":
        return path
    if system.get_file_info(path).type == fs.FileType.Directory:
        copy.mkdir()
    fs.copy_files(path, str(copy), source_filesystem=system)
    return str(copy)


if __name__ == "__main__":
    leave(main())
