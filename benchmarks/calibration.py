"""Compare the model of work with the clock, and print the figures that would fit this machine.

The scheduler needs only the ratios between kinds of work to be about right. Run this after a change
to a kernel, with `python -m benchmarks.calibration`, and copy into `search/work.py` the figures of
any kind whose seconds for each unit of work stand out from the others'.
"""

from collections import Counter
from dataclasses import asdict
from unittest import mock

import numpy as np

from benchmarks.case import warm_up
from sossdp_ray import solve
from sossdp_ray.cli.generating import mixture
from sossdp_ray.search.loop import Driver
from sossdp_ray.search.work import WORK

SECONDS = 4  # for each solve
# By the class of a task: the prefix of the fields of `WorkModel` that make up its work.
PREFIXES = {
    "RelocationTask": "heuristic_",
    "NodeTask": "sdp_",
    "SubsetTask": "sdp_",
    "SplitTask": "split_",
    "PriceTask": "fit_",
    "CoverTask": "cover_",
    "SpectralTask": "spectral_",
    "LineTask": "line_",
}


def measure() -> dict[str, float]:
    """Return the seconds that a unit of each kind of work takes, on one worker."""
    seconds: Counter[str] = Counter()
    work: Counter[str] = Counter()
    finish = Driver._finish

    def note(driver, finished):
        prefix = PREFIXES[type(driver._running[finished.proved.task].task).__name__]
        seconds[prefix] += finished.seconds
        work[prefix] += finished.work
        finish(driver, finished)

    rng = np.random.default_rng(0)
    solves = [
        ("tree", rng.normal(size=(400, 10)), 6),
        ("subsets", rng.normal(size=(6000, 6)), 4),
        ("prices", mixture(20_000, 30, 2.0, 0), 30),
        ("prices", rng.normal(size=(3000, 6)), 6),
        ("spectral", rng.normal(size=(50_000, 30)), 6),
        ("line", rng.normal(size=(500_000, 1)), 20),
    ]
    with mock.patch.object(Driver, "_finish", note):
        for method, points, k in solves:
            solve(points, k, method=method, time_limit=SECONDS, workers=1, engine="local")
    return {prefix: seconds[prefix] / work[prefix] for prefix in work}


def main() -> None:
    warm_up()
    for prefix, ratio in measure().items():
        print(f"{prefix[:-1]}: {ratio:.2f} s for each unit of work")
        for name, value in asdict(WORK).items():
            if name.startswith(prefix):
                print(f"    {name}: float = {value * ratio:.2g}")


if __name__ == "__main__":
    main()
