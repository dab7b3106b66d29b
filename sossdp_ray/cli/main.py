"""Parse the command line, run the command, and turn its end into an exit status."""

import importlib
import os
import resource
import sys
import threading
from typing import NoReturn

from sossdp_ray.cli.parser import build_parser
from sossdp_ray.problem.errors import ImpossibleBoundError

BAD_INPUT = 2
INTERNAL_ERROR = 3
AFTER_SIGNAL = 128  # plus the signal's number

MODULES = {
    **dict.fromkeys(["solve", "sweep"], "solving"),
    **dict.fromkeys(["submit", "status", "logs", "stop", "fetch"], "remote"),
    "cut": "cutting",
    "predict": "predicting",
    "compile": "compiling",
    "verify": "verifying",
    "generate": "generating",
}


def main(arguments: list[str] | None = None) -> int:
    try:
        options = build_parser().parse_args(arguments)
        module = importlib.import_module(f"sossdp_ray.cli.{MODULES[options.command]}")
        status = int(getattr(module, options.command)(options))
        sys.stdout.flush()
    except BrokenPipeError:  # as after `| head`
        discard_output()
        return AFTER_SIGNAL + 13
    except (ValueError, OSError, MemoryError) as error:
        from sossdp_ray.report.console import printable

        print(f"sossdp: {printable(str(error) or 'out of memory')}", file=sys.stderr)
        return BAD_INPUT
    except ImpossibleBoundError as error:
        print(f"sossdp: {error}", file=sys.stderr)
        return INTERNAL_ERROR
    except KeyboardInterrupt:
        print("sossdp: interrupted before there was a result", file=sys.stderr)
        return AFTER_SIGNAL + 2
    return status


def discard_output() -> None:
    """Point each standard stream that nobody reads any more at the null device."""
    for stream in (sys.stdout, sys.stderr):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def entry() -> NoReturn:
    if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY:  # `ulimit -v`
        # Arrow's own allocator reserves a gigabyte of addresses, and OpenBLAS some for each core.
        os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    leave(main())


def leave(status: int) -> NoReturn:
    """Exit, without waiting for a stopped task that is still inside a long library call."""
    if any(thread.name.startswith("sossdp-") for thread in threading.enumerate()):
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
