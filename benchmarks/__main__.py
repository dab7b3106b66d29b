"""Run the suites, save their rows as Parquet, and print their tables."""

import argparse
from pathlib import Path

import pyarrow as pa
from pyarrow import parquet

from benchmarks import (
    clustering_only,
    constraints,
    draws,
    everyday,
    few_columns,
    first_run,
    groups,
    instances,
    limited,
    medoids,
    pair_costs,
    parts,
    replay,
    stopping,
    streamed,
)

SUITES = {
    suite.__name__: suite
    for suite in (
        everyday.everyday,
        everyday.hard,
        draws.draws,
        instances.paper,
        instances.general,
        instances.constrained,
        instances.planar,
        instances.heuristic,
        instances.gaussians,
        instances.large,
        few_columns.large_k,
        few_columns.shapes,
        few_columns.few_columns,
        few_columns.huge,
        few_columns.line,
        few_columns.kernel,
        limited.balanced,
        limited.loosely_balanced,
        limited.capacity,
        limited.transport,
        constraints.zones,
        constraints.outliers,
        constraints.fixed_centres,
        constraints.class_sizes,
        constraints.balance,
        constraints.diameters,
        pair_costs.graphs,
        pair_costs.large_graphs,
        pair_costs.kernels,
        pair_costs.long_kernels,
        streamed.streamed_planar,
        streamed.streamed_billion,
        streamed.streamed_shards,
        streamed.lattice_in_memory,
        medoids.or_library,
        medoids.tsplib,
        medoids.other_medoids,
        medoids.swaps,
        groups.groups,
        parts.node,
        parts.workers,
        parts.busy,
        parts.driver,
        parts.startup,
        first_run.first_run,
        clustering_only.clustering_only,
        replay.scaling,
        stopping.stopping,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("data", type=Path, help="the folder that docs/benchmarks.md describes")
    add("--suites", nargs="*", choices=SUITES, default=SUITES, help="none: only print saved rows")
    add("--out", type=Path, default=Path("benchmarks/results"))
    add("--time-limit", type=float, default=600, help="seconds for each instance")
    add("--seed", type=int, default=18, help="of the everyday tables")
    add("--tables", type=int, default=60, help="how many of those")
    add("--draw-seconds", type=float, default=10, help="for each table of the suite draws")
    add("--kinds", nargs="+", choices=draws.KINDS, default=draws.KINDS, help="of its draws")
    add("--set", nargs="+", default=[], metavar="FOLDER.NAME=VALUE", help="for its other side")
    add("--method", default="prices", help="for the suites in few columns")
    add("--replay-seconds", type=float, default=300, help="roughly, of each solve that is replayed")
    add("--replayed", nargs="+", default=["subsets", "prices", "tree"], help="their methods")
    add("--before", type=Path, metavar="CHECKOUT", help="another version, to compare times with")
    add(
        "--peer",
        metavar="COMMAND",
        help="given DATA K OPTIMUM --gap G --seconds S, prints JSON with gap and seconds",
    )
    add("--subset-peer", metavar="COMMAND", help="given DATA K, prints JSON with gap and seconds")
    add("--every", type=int, default=1, metavar="N", help="take each N-th instance of tsplib")
    add("--graph-peer", metavar="COMMAND", help="given EDGES K, prints JSON with gap and seconds")
    add("--peers-at-once", type=int, default=1, metavar="N", help="each uses one core")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.suites:
        rows = list(SUITES[name](options))
        columns = dict.fromkeys(column for row in rows for column in row)
        table = pa.table({column: [row.get(column) for row in rows] for column in columns})
        parquet.write_table(table, options.out / f"{name}.parquet")
    from benchmarks.tables import page

    saved = {name: options.out / f"{name}.parquet" for name in SUITES}
    print(
        page(
            {
                name: parquet.read_table(path).to_pylist()
                for name, path in saved.items()
                if path.exists()
            }
        )
    )


if __name__ == "__main__":
    main()
