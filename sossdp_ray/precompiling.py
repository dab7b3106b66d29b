"""The process that compiles sets of kernels: `python -m sossdp_ray.precompiling SET ...`.

Several may run at once. Each takes the next set that no other has taken.
"""

import contextlib
import gc
import sys

from filelock import FileLock, Timeout

from sossdp_ray.kernel_samples import SAMPLES
from sossdp_ray.system.kernel_sets import (
    KernelSet,
    compiler,
    is_ready,
    marker_folder,
    marker_name,
)

NO_WAIT = 0
UNTIL_FREE = -1


def compile_sets(wanted: list[KernelSet]) -> None:
    """Return once all are ready, whichever process has compiled them."""
    folder = marker_folder()
    if folder is None:
        return
    compiler.works_in_process = True
    gc.set_threshold(100_000)  # numba keeps so many objects that collecting often is slow
    for timeout in (NO_WAIT, UNTIL_FREE):
        for kernels in wanted:
            lock = FileLock(folder / f"{kernels}.lock", timeout)
            with contextlib.suppress(Timeout), lock:
                if not is_ready(kernels):
                    SAMPLES[kernels]()
                    (folder / marker_name(kernels)).touch()


if __name__ == "__main__":
    compile_sets([KernelSet(name) for name in sys.argv[1:]])
