"""Draw the README's picture: `python -m benchmarks.picture docs/proof.png`."""

import sys

import numpy as np
from matplotlib.figure import Figure
from sklearn.cluster import KMeans
from sklearn.datasets import load_wine
from sklearn.preprocessing import scale

from sossdp_ray import solve

K = 6
RUNS = 200


def main(path: str) -> None:
    points = scale(load_wine().data)
    proved = solve(points, K)
    costs = np.array([KMeans(K, random_state=seed).fit(points).inertia_ for seed in range(RUNS)])
    above = 100 * (costs / proved.lower_bound - 1)
    left = -above.max() / 4
    figure = Figure(figsize=(7, 2.4), layout="constrained")
    axes = figure.subplots()
    axes.hist(above, bins=50, color="#d95f02", label=f"{RUNS} runs of scikit-learn's KMeans")
    axes.axvline(0, color="#1b6ca8", linewidth=2, label="sossdp-ray, with its proof")
    axes.axvspan(left, 0, color="#e4e4e4")
    axes.text(left / 2, axes.get_ylim()[1] / 2, "proved\nimpossible", ha="center", va="center")
    axes.set(xlim=(left, None), xticks=np.arange(0, above.max(), 2), ylabel="runs")
    axes.set(xlabel=f"cost above the lower bound, in % (scaled wine, k={K})")
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    figure.savefig(path, dpi=110)


if __name__ == "__main__":
    main(sys.argv[1])
