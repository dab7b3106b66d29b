"""`sossdp compile`."""

import sys
import threading
from argparse import Namespace

from sossdp_ray.cli.main import AFTER_SIGNAL
from sossdp_ray.system.kernel_sets import KernelSet, compiler, is_ready, marker_folder
from sossdp_ray.system.signals import STOP_SIGNALS, stopping_on

POLL_SECONDS = 0.1


def compile(options: Namespace) -> int:
    interrupt = threading.Event()
    with stopping_on(STOP_SIGNALS, interrupt) as received:
        compiler.begin(KernelSet)
        shown = None
        while (awaited := compiler.awaited(KernelSet)) and not interrupt.wait(POLL_SECONDS):
            if (ready := len(KernelSet) - len(awaited)) != shown:
                print(f"compiling: {ready} of {len(KernelSet)} sets are ready", file=sys.stderr)
                shown = ready
    if received:
        compiler.cancel()
        print("sossdp: interrupted; the kernels compiled so far are kept", file=sys.stderr)
        return AFTER_SIGNAL + received[0]
    if failed := [each for each in KernelSet if not is_ready(each)]:
        if marker_folder() is None:
            raise OSError("the kernels cannot be kept: set NUMBA_CACHE_DIR to a writable folder")
        command = f"python -m sossdp_ray.precompiling {failed[0]}"
        raise OSError(f"some kernels could not be compiled: `{command}` shows why")
    print("The kernels are compiled.")
    return 0
