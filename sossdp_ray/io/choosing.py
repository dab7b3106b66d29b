"""Which columns are coordinates, weights and loads, and why the others are skipped."""

from dataclasses import dataclass, replace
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
    categorical: list[int]  # among those that are used
    group_by: int | None


def choose(columns: Columns, reading: Reading) -> Choice:
    table = columns.table
    every = range(len(columns.table.columns))
    roles = _roles(columns, reading)
    groups = None if reading.balance is None else _one(columns, "balance", reading.balance)
    group_by = None if reading.group_by is None else _one(columns, "group-by", reading.group_by)
    named = {"the groups to balance": groups, "the groups to solve": group_by, **roles}
    set_aside = {role: column for role, column in named.items() if column is not None}
    categorical = columns.find("--categorical", reading.categorical) if reading.categorical else []
    excluded = columns.find("--exclude", reading.exclude) if reading.exclude is not None else []
    if reading.latlon is not None:
        reading = replace(reading, columns=[column + 1 for column in _places(columns, reading)])
    if reading.columns is not None:
        asked = columns.find("--columns", reading.columns)
        asked += [column for column in categorical if column not in asked]
        reasons = dict.fromkeys(every, "not asked for") | dict.fromkeys(asked, "")
        reasons |= {column: role for role, column in set_aside.items() if reasons[column]}
    else:
        asked = list(every)
        reasons = {column: columns.reason_to_skip(column) or "" for column in every}
        reasons |= {column: role for role, column in set_aside.items()}
        reasons |= dict.fromkeys(categorical, "")
    reasons |= dict.fromkeys(excluded, "excluded")
    if reading.columns is None and all(reasons.values()):  # amounts are then all that there is
        reasons |= {column: "" for column in every if reasons[column] == UNITS}
    if reading.columns is None:
        reasons |= _beside_vectors(
            columns, [c for c in every if not reasons[c] and c not in categorical]
        )
    used = [column for column in asked if not reasons[column]]
    skipped = "; ".join(
        f"{_listed(table, [column for column in every if reasons[column] == reason])}: {reason}"
        for reason in dict.fromkeys(filter(None, reasons.values()))
    )
    hint = "; --categorical clusters by text" if "text" in reasons.values() else ""
    if not used:
        raise ValueError(f"it has no column of numbers to cluster (skipped {skipped}){hint}")
    summary = f"using column{'s' * (len(used) > 1)} {_listed(table, used)}"
    texts = (
        column
        for column in every
        if reasons[column] and columns.is_text(column) and column not in (groups, group_by)
    )
    if skipped:
        summary += f"; skipped {skipped}"
    categorical = [column for column in used if column in categorical]
    return Choice(used, roles, groups, next(texts, None), summary, categorical, group_by)


def _places(columns: Columns, reading: Reading) -> list[int]:
    found = columns.find("--latlon", reading.latlon or "")
    if len(found) != 2:
        raise ValueError(
            f"--latlon is {reading.latlon!r}, but must name two columns, as in lat,lon"
        )
    asked = found if reading.columns is None else columns.find("--columns", reading.columns)
    if set(asked) != set(found):
        raise ValueError("--latlon clusters places alone, so --columns can name no others")
    return found


def _roles(columns: Columns, reading: Reading) -> dict[str, int]:
    wanted = {"weights": reading.weights, "loads": reading.loads}
    return {role: _one(columns, role, name) for role, name in wanted.items() if name is not None}


def _one(columns: Columns, option: str, wanted: str | int) -> int:
    found = columns.find(f"--{option}", wanted)
    if len(found) > 1 or columns.vectors(found[0]) is not None:
        kind = "" if option in ("balance", "group-by") else " of numbers"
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
