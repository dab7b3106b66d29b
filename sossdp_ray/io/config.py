"""The original SOS-SDP's config.txt, as options of ours."""

import re
from collections.abc import Callable
from typing import Any

from sossdp_ray.io.constraints import text_of
from sossdp_ray.io.dataset import about
from sossdp_ray.problem.settings import ORDERS, Settings

CUT_LIMITS = ("SDP_SOLVER_MAX_CP_ITER_ROOT", "SDP_SOLVER_MAX_INEQ")  # at 0, either means no cuts


def _order(value: str) -> str:
    if value not in ("0", "1", "2"):
        raise ValueError("it must be 0 (best first), 1 (depth first) or 2 (breadth first)")
    return ORDERS[int(value)]


MEANINGS: dict[str, tuple[str, Callable[[str], Any]]] = {
    "BRANCH_AND_BOUND_TOL": ("gap", float),
    "BRANCH_AND_BOUND_PARALLEL": ("workers", int),
    "BRANCH_AND_BOUND_MAX_NODES": ("node_limit", int),
    "BRANCH_AND_BOUND_VISITING_STRATEGY": ("order", _order),
    "KMEANS_N_START": ("starts", int),
}


def read_config(path: str) -> tuple[dict[str, Any], list[str]]:
    """The settings that the `KEY = value` lines make, and the keys that mean nothing here."""
    options: dict[str, Any] = {}
    ignored = []
    with about(path):
        for number, line in enumerate(text_of(path).split("\n"), 1):
            if not (content := line.partition("#")[0].strip()):
                continue
            entry = re.fullmatch(r"(\w+)\s*=\s*(.*)", content)
            if not entry:
                raise ValueError(f"line {number} is {content[:40]!r}, but must be `KEY = value`")
            key = entry[1].upper()
            value = entry[2].strip("\"'")
            try:
                if key in MEANINGS:
                    name, convert = MEANINGS[key]
                    options[name] = convert(value)
                    Settings(**options)
                elif key in CUT_LIMITS and int(value) == 0:
                    options["cuts"] = False
                else:
                    ignored.append(key)
            except ValueError as error:
                raise ValueError(f"line {number}: {key} is {value[:40]!r}: {error}") from error
        if not options and not ignored:
            raise ValueError("it has no `KEY = value` line")
    return options, ignored
