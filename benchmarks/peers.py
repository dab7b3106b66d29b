"""Other ways to the same bounds: commands that the user names, and solvers through cvxpy."""

import json
import os
import shlex
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

ONE_THREAD = dict.fromkeys(["OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "RAYON_NUM_THREADS"], "1")


def run_all(
    command: str, arguments: list[list[Any]], at_once: int, patience: float
) -> list[dict[str, Any]]:
    """The JSON that `command` prints for each list of arguments; empty if it takes too long."""

    def run(words: list[Any]) -> dict[str, Any]:
        whole = [*shlex.split(command), *map(str, words)]
        try:
            printed = subprocess.check_output(whole, timeout=patience, env=os.environ | ONE_THREAD)
        except subprocess.TimeoutExpired:
            printed = b"{}"
        print(words, printed, file=sys.stderr, flush=True)
        return dict(json.loads(printed.splitlines()[-1]))

    with ThreadPoolExecutor(at_once) as pool:
        return list(pool.map(run, arguments))


def _plain_sdp(solver: str, file: str, k: int, optimum: float) -> dict[str, float]:
    """The Peng-Wei SDP with no cuts. Its value is the solver's estimate, and no safe bound."""
    import cvxpy
    from scipy.spatial.distance import cdist

    points = np.loadtxt(file, skiprows=1)
    began = time.perf_counter()
    z = cvxpy.Variable((len(points), len(points)), PSD=True)
    cost = cvxpy.sum(cvxpy.multiply(cdist(points, points, "sqeuclidean") / (2 * optimum), z))
    program = cvxpy.Problem(
        cvxpy.Minimize(cost), [z >= 0, cvxpy.sum(z, axis=1) == 1, cvxpy.trace(z) == k]
    )
    return {"gap": 1 - program.solve(solver), "seconds": time.perf_counter() - began}


if __name__ == "__main__":
    print(json.dumps(_plain_sdp(sys.argv[1], sys.argv[2], int(sys.argv[3]), float(sys.argv[4]))))
