"""Which columns are coordinates, weights and loads, and why the others are skipped."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from sossdp_ray.io.columns import NAMES_SHOWN, UNITS, Columns
from sossdp_ray.io.formats import Reading
from sossdp_ray.io.table import Table


@dataclass(frozen=True)
class Choice:
    used: list[int]
    roles: dict[str, int]  # the columns of the "weights" and the "loads", if there are any
    groups: int | None  # the column to balance
    titles: int | None  # the first column of text
    summary: str


def choose(columns: Columns, reading: Reading) -> Choice:
    table = columns.table
    every = range(len(columns.table.columns))
    roles = _roles(columns, reading)
    groups = None if reading.balance is None else _one(columns, "balance", reading.balance)
    set_aside = roles if groups is None else {"the groups to balance": groups, **roles}
    excluded = columns.find("--exclude", reading.exclude) if reading.exclude is not None else []
    if reading.columns is not None:
        asked = columns.find("--columns", reading.columns)
        reasons = dict.fromkeys(every, "not asked for") | dict.fromkeys(asked, "")
        reasons |= {column: role for role, column in set_aside.items() if reasons[column]}
    else:
        asked = list(every)
        reasons = {column: columns.reason_to_skip(column) or "" for column in every}
        reasons |= {column: role for role, column in set_aside.items()}
    reasons |= dict.fromkeys(excluded, "excluded")
    if reading.columns is None and all(reasons.values()):  # amounts are then all that there is
        reasons |= {column: "" for column in every if reasons[column] == UNITS}
    if reading.columns is None:
        reasons |= _beside_vectors(columns, [column for column in every if not reasons[column]])
    used = [column for column in asked if not reasons[column]]
    skipped = "; ".join(
        f"{_listed(table, [column for column in every if reasons[column] == reason])}: {reason}"
        for reason in dict.fromkeys(filter(None, reasons.values()))
    )
    if not used:
        raise ValueError(f"it has no column of numbers to cluster (skipped {skipped})")
    summary = f"using column{'s' * (len(used) > 1)} {_listed(table, used)}"
    texts = (
        column
        for column in every
        if reasons[column] and columns.is_text(column) and column != groups
    )
    return Choice(
        used, roles, groups, next(texts, None), summary + f"; skipped {skipped}" * bool(skipped)
    )


def _roles(columns: Columns, reading: Reading) -> dict[str, int]:
    wanted = {"weights": reading.weights, "loads": reading.loads}
    return {role: _one(columns, role, name) for role, name in wanted.items() if name is not None}


def _one(columns: Columns, option: str, wanted: str | int) -> int:
    found = columns.find(f"--{option}", wanted)
    if len(found) > 1 or columns.vectors(found[0]) is not None:
        kind = "" if option == "balance" else " of numbers"
        raise ValueError(f"--{option} is {wanted!r}, but must name one column{kind}")
    return found[0]


def _beside_vectors(columns: Columns, numeric: list[int]) -> dict[int, str]:
    """Whole numbers beside one column of vectors are ids or counts. Anything more is in doubt."""
    vectors = [column for column in numeric if columns.vectors(column) is not None]
    if not vectors:
        return {}
    others = [column for column in numeric if column != vectors[0]]
    if len(vectors) > 1 or any(np.nan_to_num(columns.values(c) % 1).any() for c in others):
        raise ValueError(
            f"column {columns.table.describe(vectors[0])} holds lists of numbers, and others hold "
            "numbers too: give --columns"
        )
    return dict.fromkeys(others, "beside a column of vectors")


def _listed(table: Table, columns: list[int]) -> str:
    if table.names and len(columns) <= NAMES_SHOWN:
        return ", ".join(map(table.describe, columns))
    consecutive = groupby(enumerate(columns), lambda at: at[1] - at[0])
    runs = [[column + 1 for _, column in run] for _, run in consecutive]
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
