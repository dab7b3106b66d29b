"""Whether all the kernels are compiled, which a file beside their cache records."""

import contextlib
import hashlib
import os
import subprocess
import sys
from functools import cache
from pathlib import Path

import numba
from llvmlite.binding import get_host_cpu_name

from sossdp_ray.system.kernel_cache import cache_folders, first_writable

PACKAGE = Path(__file__).parents[1]

_is_compiling = False
_children: list[subprocess.Popen[bytes]] = []  # kept, or Python warns that they still run


def is_compiled() -> bool:
    """Whether this version's kernels are in the cache, or on their way there from this process."""
    return _is_compiling or is_marked()


def note_compiling() -> None:
    """Record that this process compiles them all, so that no solve in it is interpreted."""
    global _is_compiling
    _is_compiling = True


def compile_in_background() -> bool:
    """In a process that outlives this one. False if it would have nowhere to keep the kernels."""
    if marker() is None or _children:
        return bool(_children)
    paths = os.pathsep.join(filter(None, [str(PACKAGE.parent), os.environ.get("PYTHONPATH")]))
    with contextlib.suppress(OSError):
        _children.append(
            subprocess.Popen(
                [sys.executable, "-P", "-m", "sossdp_ray.precompiling"],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": paths},
                start_new_session=True,
            )
        )
        return True
    return False


def _folders() -> list[Path]:
    return cache_folders(PACKAGE / "system")


def is_marked() -> bool:
    return any(os.path.exists(folder / _marker_name()) for folder in _folders())


def marker() -> Path | None:
    """The file to make once all kernels are compiled; None if no folder can be written."""
    folder = first_writable(_folders())
    return folder / _marker_name() if folder else None


@cache
def _marker_name() -> str:
    """A name that changes with all that the cached kernels depend on."""
    digest = hashlib.sha256(f"{sys.version} {numba.__version__} {get_host_cpu_name()}".encode())
    for path in sorted(PACKAGE.glob("*/**/*.py")):
        if b"system.jit import" in (source := path.read_bytes()):
            digest.update(source)
    return f"kernels-compiled-{digest.hexdigest()[:16]}"
