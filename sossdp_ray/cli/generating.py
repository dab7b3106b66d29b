"""`sossdp generate`: the paper's mixtures of Gaussians."""

import gzip
import io
import math
from argparse import Namespace

import numpy as np

from sossdp_ray.io.source import MAX_BYTES
from sossdp_ray.problem.arrays import Floats
from sossdp_ray.problem.problem import check_k
from sossdp_ray.problem.settings import refusal
from sossdp_ray.system import places
from sossdp_ray.system.publishing import check_writable, publishing_file

MAX_POINTS = MAX_BYTES // 50  # so that the file can be read again


def mixture(n: int, k: int, sigma: float, seed: int, reach: float | None = None) -> Floats:
    """n points from k equally likely round Gaussians, centred uniformly within ±`reach`.

    The paper's reach is n / 1000 + k.
    """
    rng = np.random.default_rng(seed)
    reach = n / 1000 + k if reach is None else reach
    centres = rng.uniform(-reach, reach, (k, 2))
    return centres[rng.integers(k, size=n)] + sigma * rng.standard_normal((n, 2))


def generate(options: Namespace) -> int:
    if not 1 <= options.n <= MAX_POINTS:
        raise refusal("-n", options.n, f"from 1 to {MAX_POINTS:,}")
    check_k(options.k, options.n)
    if not 0 <= options.sigma < math.inf:
        raise refusal("--sigma", options.sigma, "a finite number, 0 or more")
    if options.seed < 0:
        raise refusal("--seed", options.seed, "0 or more")
    check_writable("--out", options.out)
    text = io.BytesIO()
    points = mixture(options.n, options.k, options.sigma, options.seed)
    np.savetxt(text, points, "%.17g", header=f"{options.n} 2", comments="")
    is_compressed = places.split(options.out)[1].endswith(".gz")
    with publishing_file(options.out) as file:
        file.write(gzip.compress(text.getvalue(), mtime=0) if is_compressed else text.getvalue())
    return 0
