"""The command line's grammar. It imports nothing heavy, so that --help is instant."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NoReturn

from sossdp_ray import __version__
from sossdp_ray.problem.settings import BACKENDS, CUTS, ENGINES, KERNELS, METHODS, ORDERS

MAX_SWEEP = 1000  # values of k
DASHBOARD = "of the cluster, such as http://127.0.0.1:8265"


class Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)  # or each new option would break some

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message} (see {self.prog} --help)")


def numbers(text: str) -> float | list[float]:
    """Return one number, or several that stand between commas."""
    if re.fullmatch(r"\d{1,3}(,000)+", text):
        raise argparse.ArgumentTypeError(f"{text} would be several limits: leave the commas out")
    values = [float(part) for part in text.split(",")]
    return values if len(values) > 1 else values[0]


def row_numbers(text: str) -> list[int]:
    return [int(part) for part in text.split(",")]


def density(text: str) -> tuple[float, int]:
    radius, neighbours = text.split(",")
    return float(radius), int(neighbours)


def k_range(text: str) -> list[int]:
    """2:10 with both ends included, or a list such as 2,3,5."""
    values: list[int] = []
    try:
        for part in text.split(","):
            low, colon, high = part.partition(":")
            span = range(int(low), int(high if colon else low) + 1)
            if not 0 < len(span) <= MAX_SWEEP:
                raise ValueError
            values += span
    except (ValueError, OverflowError):
        raise argparse.ArgumentTypeError(
            f"{text!r} must be a rising range such as 2:10, of at most {MAX_SWEEP} values"
        ) from None
    return values


def delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def build_parser() -> Parser:
    parser = Parser(prog="sossdp", description="Exact k-means: the best clustering, with a proof.")
    parser.add_argument("--version", action="version", version=f"sossdp-ray {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> Parser:
        return commands.add_parser(name, help=text, description=text)

    for name, text in (
        ("solve", "find the best clustering of a file, and prove it"),
        ("sweep", "solve a range of k, and suggest one"),
    ):
        _add_solve_options(command(name, text), name)
    _add_predict_options(command("predict", "give new rows the clusters of an earlier solve"))
    _add_cut_options(command("cut", "find the best cut of a graph, and prove it"))
    verify = command("verify", "check a certificate against its data")
    verify.add_argument("certificate", metavar="CERTIFICATE", help="as --certificate wrote it")
    verify.add_argument("data", metavar="DATA", help="the file that was solved")
    verify.add_argument("--constraints", metavar="FILE", help="fail unless it is for these links")
    verify.add_argument("--labels", metavar="FILE", help="fail unless it is for this clustering")
    verify.add_argument("--json", action="store_true", help="print one JSON object")
    _add_solve_options(
        command("submit", "send a solve to a cluster, and print its job id"), "submit"
    )
    for name, text in (
        ("status", "show a job's state and bounds"),
        ("logs", "print a job's log"),
        ("stop", "stop a job, keeping its best result"),
        ("fetch", "bring back a job's result files"),
    ):
        job = command(name, text)
        job.add_argument("job", metavar="JOB", help="the id that submit printed")
        job.add_argument("--address", required=True, metavar="DASHBOARD_URL", help=DASHBOARD)
        if name == "fetch":
            job.add_argument("--out", metavar="DIR", help="default: a folder named after the job")
        if name != "logs":
            job.add_argument("--json", action="store_true", help="print one JSON object")
    generate = command("generate", "draw a mixture of Gaussians in the plane, as the paper does")
    generate.add_argument("-n", type=int, required=True, help="points")
    generate.add_argument("-k", type=int, required=True, help="Gaussians")
    generate.add_argument(
        "--sigma", type=float, required=True, metavar="S", help="their standard deviation"
    )
    generate.add_argument(
        "--seed", type=int, default=0, metavar="S", help="of the draw; default: 0"
    )
    generate.add_argument("--out", required=True, metavar="FILE", help="where to write the points")
    command("compile", "compile every kernel now, so that no solve has to")
    return parser


def _add_solve_options(parser: Parser, command: str) -> None:
    parser.add_argument(
        "data",
        metavar="DATA",
        help="a table: CSV, text, JSON, Parquet, .npy, .xlsx and more; - for standard input",
    )
    if command == "sweep":
        parser.add_argument(
            "-k", type=k_range, required=True, metavar="LOW:HIGH", help="both ends included"
        )
    else:
        parser.add_argument(
            "-k",
            type=int,
            help="the number of clusters; default: from a line `n d k`, or the initial labels",
        )
    _add_data_options(parser, command)
    _add_objective_options(parser)
    _add_limit_options(parser)
    _add_reading_options(parser)
    _add_search_options(parser).add_argument(
        "--config", metavar="FILE", help="a config.txt of the original SOS-SDP; options override it"
    )
    _add_engine_options(parser, command)
    _add_row_options(_add_output_options(parser))


def _add_cut_options(parser: Parser) -> None:
    add = parser.add_argument
    add("data", metavar="FILE", help="an edge list, Matrix Market, GML or GraphML")
    add("-k", type=int, required=True, help="the number of clusters")
    add(
        "--objective",
        choices=CUTS,
        default="normalized",
        help="the edges that leave a cluster count over its volume, or for ratio over its size; "
        "default: normalized",
    )
    add = parser.add_argument_group("constraints").add_argument
    add("--constraints", metavar="FILE", help="lines `ML a b` and `CL a b`, which name vertices")
    add("--size-min", type=float, metavar="N", help="the fewest vertices in a cluster")
    add("--size-max", type=float, metavar="N", help="the most vertices in a cluster")
    add("--equal-sizes", action="store_true", help="n/k vertices, rounded down or up")
    add = parser.add_argument_group("if an edge list is ambiguous").add_argument
    add("--columns", metavar="A,B", help="those of the two ends, by name or by number from 1")
    add("--weights", metavar="COLUMN", help="the column that holds each edge's weight")
    _add_text_options(add)
    _add_search_options(parser)
    _add_engine_options(parser, "cut")
    _add_output_options(parser)


def _add_objective_options(parser: Parser) -> None:
    add = parser.add_argument_group("other objectives").add_argument
    add("--kernel", choices=KERNELS, help="kernel k-means; with precomputed, DATA is the matrix")
    add("--gamma", type=float, metavar="G", help="the kernel's parameter; default: 1 / columns")
    add("--medoids", action="store_true", help="k-medoids, whose centres are rows of the data")
    add(
        "--metric",
        metavar="NAME",
        help="of k-medoids: one of SciPy's cdist, or precomputed; default: sqeuclidean, or with "
        "--latlon the km over the Earth",
    )
    add(
        "--fixed-medoids", type=row_numbers, metavar="LIST", help="rows from 0 that must be medoids"
    )


def _add_data_options(parser: Parser, command: str) -> None:
    add = parser.add_argument_group("the data").add_argument
    add(
        "--columns",
        metavar="LIST",
        help="names, or ranges from 1 such as 1-4,7; default: the numeric ones",
    )
    add("--exclude", metavar="LIST", help="columns to leave out, written as for --columns")
    add("--weights", metavar="COLUMN", help="the column that holds each row's weight")
    add("--drop-missing", action="store_true", help="leave out rows with a missing or bad cell")
    add(
        "--impute",
        action="store_true",
        help="fill missing cells with medians, or commonest categories",
    )
    add("--categorical", metavar="LIST", help="columns of categories, each of which becomes 0 or 1")
    add(
        "--latlon",
        metavar="LAT,LON",
        help="cluster these places on the Earth, with distances in km",
    )
    if command != "sweep":
        add("--group-by", metavar="COLUMN", help="one solve for each of its values")
    add("--standardize", action="store_true", help="scale each column to mean 0 and variance 1")
    add(
        "--normalize",
        action="store_true",
        help="scale each row to length 1, as for embeddings; this is k-means on unit vectors, "
        "and not spherical k-means, whose centres have length 1 too",
    )
    add(
        "--constraints",
        metavar="FILE",
        help="lines `ML i j` and `CL i j`, with rows counted from 0",
    )
    add("--initial-labels", metavar="FILE", help="a clustering to judge, and to start from")


def _add_limit_options(parser: Parser) -> None:
    add = parser.add_argument_group("limits on each cluster").add_argument
    add("--size-min", type=numbers, metavar="N", help="its least load, or k of them as in 90,70,50")
    add("--size-max", type=numbers, metavar="N", help="its greatest load, or k of them")
    add("--loads", metavar="COLUMN", help="what each row counts towards those; default: 1")
    add("--equal-sizes", action="store_true", help="n/k rows, rounded down or up")
    add("--max-diameter", type=float, metavar="D", help="no two of its rows are farther apart")
    add("--min-split", type=float, metavar="S", help="no row of another cluster is closer")
    add("--balance", metavar="COLUMN", help="it holds this column's groups in their overall shares")
    add("--balance-within", type=float, metavar="F", help="by how much a share may differ, as 0.1")
    add(
        "--density",
        type=density,
        metavar="RADIUS,N",
        help="each of its rows has N others that near",
    )
    add = parser.add_argument_group("fixed centres and outliers").add_argument
    add("--fixed-centers", metavar="FILE", help="those of the first clusters, in the data's units")
    add(
        "--outliers", type=int, metavar="N", help="up to this many rows are left out, as cluster -1"
    )
    add("--outlier-cost", type=float, metavar="C", help="what each costs, as a squared distance")


def _add_reading_options(parser: Parser) -> None:
    add = parser.add_argument_group("if the file is ambiguous").add_argument
    _add_text_options(add)
    add(
        "--totals",
        action=argparse.BooleanOptionalAction,
        help="whether a first or last row that sums the others is left out",
    )
    add("--missing", metavar="LIST", help="further codes for a missing cell, as in --missing=-99,X")


def _add_text_options(add: Callable[..., object]) -> None:
    add(
        "--header",
        action=argparse.BooleanOptionalAction,
        help="whether the first full row holds names",
    )
    add("--skip-rows", type=int, metavar="N", help="lines to pass over above the table")
    add("--delimiter", type=delimiter, metavar="SIGN", help="one sign, tab or space")
    add("--decimal", metavar="MARK", help=". or ,")
    add("--encoding", metavar="NAME", help="such as cp1250")
    add("--sheet", metavar="NAME", help="of a workbook, or the array of an .npz or .mat file")


def _add_search_options(parser: Parser) -> Any:
    """Return their group."""
    group = parser.add_argument_group("the search")
    add = group.add_argument
    add(
        "--gap",
        type=float,
        metavar="G",
        help="the relative gap to prove; default: 1e-4, or 1e-3 from 1,000 points",
    )
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="then stop with the best so far; it is for each k in a sweep, and for each group",
    )
    add("--node-limit", type=int, metavar="N", help="stop after this many nodes and other tasks")
    add("--seed", type=int, metavar="S", help="of the random choices; default: 0")
    add(
        "--method",
        choices=METHODS,
        help="what gives the bound; default: auto, which races all that apply; heuristic proves "
        "nothing, and spends the time on the clustering",
    )
    add("--order", choices=ORDERS, help="which node comes next; default: best")
    add(
        "--no-cuts",
        dest="cuts",
        action="store_const",
        const=False,
        help="leave the SDP without cuts",
    )
    add("--starts", type=int, metavar="N", help="k-means runs before the root")
    add("--backend", choices=BACKENDS, help="the SDP solver; default: admm")
    return group


def _add_engine_options(parser: Parser, command: str) -> None:
    add = parser.add_argument_group("where it runs").add_argument
    add("--engine", choices=ENGINES, help="this process or Ray; default: auto, which chooses")
    if command == "submit":
        add("--address", required=True, metavar="DASHBOARD_URL", help=DASHBOARD)
    else:
        add("--address", metavar="HOST:PORT", help="of a running Ray cluster, or auto")
    if command in ("solve", "submit"):
        add(
            "--stream",
            action=argparse.BooleanOptionalAction,
            help="never hold the Parquet files whole; default: if they are too large for memory",
        )
    add("--workers", type=int, metavar="N", help="tasks at once; default: one for each core")
    add(
        "--dashboard",
        action="store_const",
        const=True,
        help="run on Ray, and print its dashboard's address",
    )


def _add_output_options(parser: Parser) -> Callable[..., object]:
    """Return what adds another option to their group."""
    add = parser.add_argument_group("what it writes").add_argument
    add("--checkpoint", metavar="DIR", help="a folder or URI to save to; the same command resumes")
    add("--certificate", metavar="FILE", help="a proof for `sossdp verify`")
    add("--out", metavar="DIR", help="for the clusters, centres, model, node log and report")
    add("--json", action="store_true", help="print the result as JSON")
    return add


def _add_row_options(add: Callable[..., object]) -> None:
    add(
        "--format", choices=("csv", "parquet"), help="of the rows with their clusters; default: csv"
    )
    add("--labels-only", action="store_true", help="write each row's number, and not its cells")


def _add_predict_options(parser: Parser) -> None:
    parser.add_argument("model", metavar="DIR", help="a folder that --out wrote, or its model.json")
    parser.add_argument("data", metavar="FILE", help="a table that has the solved columns")
    add = parser.add_argument_group("what it writes").add_argument
    add("--out", metavar="FILE", help="Parquet if it ends in .parquet; default: standard output")
    _add_row_options(add)
    add = parser.add_argument_group("if the file is ambiguous").add_argument
    _add_text_options(add)
    add("--missing", metavar="LIST", help="further codes for a missing cell, beyond the solve's")
