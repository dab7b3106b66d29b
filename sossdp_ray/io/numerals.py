"""Numbers as people spell them: decimal points or commas, grouped thousands, missing values."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import Floats

MISSING = (
    *("", "?", "na", "n/a", "n.a.", "#n/a", "nan", "-nan", "null", "none", "<na>"),
    *("-", "--", "\u2013", "\u2014", ".", "..", "...", "\u2026", ":"),
)
TRUTHS = ("false", "true")
SPACES = " \t\u00a0\u202f\u2009"
MINUS = "\u2212"
_AMOUNT = r"^-?(\p{Sc} ?-?[0-9][0-9.,]*|[0-9][0-9.,]*( ?[%\p{Sc}]| [^0-9 ]{1,5}))$"
_UNIT = r"^(?P<sign>-?)(?P<before>\p{Sc} ?)?(?P<number>-?[0-9][0-9.,]*)(?P<after>[^0-9]*)$"
VECTOR = re.compile(r"\s*\[\s*[-+.0-9eE]+[,\s][-+.0-9eE,\s]+\]\s*")
_GROUPER = "[ '\u00a0\u202f\u2009\u2019]"


def _spelling(mark: str) -> str:
    point, comma = (r"\.", ",") if mark == "." else (",", r"\.")
    whole = rf"([0-9]+|[1-9][0-9]{{0,2}}(({comma}[0-9]{{3}})+|({_GROUPER}[0-9]{{3}})+))"
    unsigned = rf"({whole}({point}[0-9]*)?|{point}[0-9]+)([eE][+-]?[0-9]+)?"
    return rf"^([+{MINUS}-]?{unsigned}|\({unsigned}\))$"  # accountants bracket a negative


SPELLINGS = {mark: _spelling(mark) for mark in ".,"}
_NUMERAL = re.compile("|".join(SPELLINGS.values()))


def is_numeral(cell: str) -> bool:
    """Whether a cell is a number with either decimal mark."""
    return _NUMERAL.match(cell.strip(SPACES)) is not None


def rough_value(cell: str) -> float:
    """NaN unless it is a number, whose last mark is taken for the decimal one."""
    if not is_numeral(cell):
        return math.nan
    signed = cell.replace(MINUS, "-").replace("(", "-").replace(",", ".")
    return float(re.sub(r"[^-+0-9eE.]|\.(?=.*\.)", "", signed))


def without_unit(cell: str) -> str:
    """The number in an amount such as $5 or 12%; any other cell as it is."""
    amount = re.fullmatch(r"\s*(-?)[^\w\s.,#-]? ?(-?[0-9][0-9.,]*)( ?[^\w\s]| \D{1,5})?\s*", cell)
    return amount[1] + amount[2] if amount else cell


def is_missing(cell: str) -> bool:
    return cell.strip(SPACES).lower() in MISSING


@dataclass(frozen=True)
class Survey:
    """Which cells of a text column are numbers under each decimal mark."""

    cells: Any
    valid: dict[str, NDArray[np.bool_]]
    present: int  # cells that are not missing

    @property
    def is_numeric(self) -> bool:
        numerals = int((self.valid["."] | self.valid[","]).sum())
        return numerals > 0 and 2 * numerals >= self.present

    @property
    def is_truth(self) -> bool:
        return bool(2 * np.isfinite(self.truths()).sum() > self.present)

    def truths(self) -> Floats:
        """0 for False, 1 for True, and else NaN."""
        found = pc.index_in(pc.utf8_lower(self.cells), pa.array(TRUTHS, self.cells.type))
        return np.asarray(found.to_numpy(zero_copy_only=False), np.float64)

    @property
    def has_units(self) -> bool:
        """Whether most cells are amounts, such as $5 or 12 kg."""
        return bool(2 * _mask(pc.match_substring_regex(self.cells, _AMOUNT)).sum() > self.present)

    @property
    def mark(self) -> str | None:
        """The decimal mark that the column itself shows, if it does."""
        points, commas = (int(self.valid[mark].sum()) for mark in ".,")
        return "." if points > commas else "," if commas > points else None

    def first_doubt(self, mark: str) -> int | None:
        """The first row that holds `mark`, and is a number whether that is decimal or groups."""
        holds = _mask(pc.match_substring(self.cells, mark))
        doubts = np.flatnonzero(holds & self.valid["."] & self.valid[","])
        return int(doubts[0]) if len(doubts) else None

    def values(self, mark: str) -> Floats:
        """The numbers, with NaN for each cell that is none."""
        return np.asarray(pc.cast(self.plain(mark), pa.float64()).to_numpy(zero_copy_only=False))

    def plain(self, mark: str) -> Any:
        """The cells as Python spells numbers, with "nan" for each that is none."""
        cells = self.cells
        valid = self.valid[mark]
        if not valid.all():
            cells = pc.if_else(pa.array(valid), cells, "nan")
        if mark == "," or pc.any(pc.match_substring_regex(cells, "[^-0-9.eEna]")).as_py():
            cells = pc.replace_substring_regex(cells, f"[{MINUS}(]", "-")
            cells = pc.replace_substring_regex(cells, f"^\\+|[^-+0-9eEna{mark}]", "")
            cells = pc.replace_substring(cells, ",", ".")
        return cells


def survey(column: Any, missing: Sequence[str] = ()) -> Survey:
    """`missing` has further codes for a missing cell, in lower case."""
    cells = pc.utf8_trim(pc.fill_null(column, ""), SPACES)
    valid = {
        mark: _mask(pc.match_substring_regex(cells, pattern)) for mark, pattern in SPELLINGS.items()
    }
    others = cells.filter(pa.array(~(valid["."] | valid[","])))
    codes = pa.array([*MISSING, *missing], others.type)
    return Survey(
        cells, valid, len(cells) - int(_mask(pc.is_in(pc.utf8_lower(others), codes)).sum())
    )


def without_common_unit(cells: Any) -> Any:
    """A column of amounts, with the unit taken off each cell that has the commonest one."""
    parts = pc.extract_regex(cells, _UNIT)
    sign, before, number, after = (pc.struct_field(parts, [at]) for at in range(4))
    nothing = pa.scalar("", cells.type)
    units = pc.utf8_trim_whitespace(pc.binary_join_element_wise(before, after, nothing))
    counts = pc.value_counts(units.drop_null())
    commonest = counts.field("values")[int(np.argmax(counts.field("counts")))]
    bare = pc.binary_join_element_wise(sign, number, nothing)
    return pc.if_else(pc.fill_null(pc.equal(units, commonest), False), bare, cells)


def plain_numbers(column: Any) -> Floats | None:
    """A text column's values, if every cell is a finite number as Python would spell it."""
    try:
        values = column.cast(pa.float64()).to_numpy(zero_copy_only=False)
    except pa.ArrowInvalid:
        return None
    return values if np.isfinite(values).all() else None


def _mask(flags: Any) -> NDArray[np.bool_]:
    return np.asarray(flags.to_numpy(zero_copy_only=False), bool)
