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
from sossdp_ray.cli.remote import REQUEST_FILE
from sossdp_ray.cli.solving import solve
from sossdp_ray.engine.connection import connected
from sossdp_ray.engine.jobs import JOB_VARIABLE, PROGRESS_FILE, RESULTS_FILE, job_folder
from sossdp_ray.files.outputs import RESULT, write_text
from sossdp_ray.model.records import Progress
from sossdp_ray.report.console import printable
from sossdp_ray.result import finite
from sossdp_ray.system.atomic import replacing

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
    with connected("auto", 0, False) as connection:
        assert connection.session_folder is not None  # the connection is ours
        folder = Path(connection.session_folder, "logs", job_folder(os.environ[JOB_VARIABLE]))
        out = folder / "out"
        out.mkdir(parents=True)
        options.out = str(out)
        options.certificate = options.certificate and str(out / options.certificate)
        progress = _ProgressFile(folder / PROGRESS_FILE)
        try:
            status = solve(options, progress.watch)
        except ValueError as error:
            print(f"sossdp: {printable(str(error))}")
            return BAD_INPUT
        with replacing(folder / RESULTS_FILE) as file, zipfile.ZipFile(file, "w") as zipped:
            for path in sorted(out.iterdir()):
                zipped.write(path, path.name)
        result = json.loads((out / RESULT).read_text())
        progress.update(
            {name: result[name] for name in ("status", "objective", "lower_bound", "gap")}
        )
        shutil.rmtree(out)
    return BAD_INPUT if status == BAD_INPUT else 0  # to Ray, a proof of infeasibility is a success


if __name__ == "__main__":
    leave(main())
