"""`sossdp compile`."""

import sys
from argparse import Namespace

from sossdp_ray.precompiling import compile_all


def compile(options: Namespace) -> int:
    print("compiling the kernels, which can take several minutes", file=sys.stderr)
    if not compile_all():
        raise OSError("the kernels cannot be kept: set NUMBA_CACHE_DIR to a folder you can write")
    print("The kernels are compiled.")
    return 0
