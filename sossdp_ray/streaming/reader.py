"""From a piece of a table to blocks of prepared points."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pyarrow as pa

from sossdp_ray.io.binary import from_arrow
from sossdp_ray.io.choosing import choose
from sossdp_ray.io.columns import Columns
from sossdp_ray.io.formats import Reading
from sossdp_ray.io.preparation import Feature, Preparation, normalized
from sossdp_ray.io.source import MAX_COLUMNS
from sossdp_ray.io.table import Table
from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.problem import WEIGHT_SUMS
from sossdp_ray.streaming.parameters import params
from sossdp_ray.system import places, stopping

HEAD_ROWS = 1000  # from which the columns are chosen
LARGEST = 1e100  # of a coordinate, so that no sum of squares overflows


class Piece(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def first(self) -> int:
        """The position of its first row in the whole table."""

    @property
    def rows(self) -> int: ...

    @property
    def row_in_file(self) -> int: ...

    def batches(self, columns: list[str] | None, rows: int) -> Iterator[Any]: ...


@dataclass(frozen=True)
class Block:
    points: Floats
    weights: Floats
    positions: Indices  # in the whole table, rising; rows that were dropped leave gaps

    def __len__(self) -> int:
        return len(self.weights)

    def take(self, rows: Any) -> "Block":
        return Block(self.points[rows], self.weights[rows], self.positions[rows])

    @classmethod
    def joined(cls, blocks: list["Block"]) -> "Block":
        """Return their rows, in the table's order."""
        whole = cls(
            np.concatenate([block.points for block in blocks]),
            np.concatenate([block.weights for block in blocks]),
            np.concatenate([block.positions for block in blocks]),
        )
        return whole.take(np.argsort(whole.positions, kind="stable"))


@dataclass(frozen=True, kw_only=True)
class Reader:
    """Which columns are read, and how they are prepared. A certificate keeps these fields."""

    columns: list[str]
    widths: list[int]  # of each column, which may hold lists
    weights: str | None = None
    drop_missing: bool = False
    missing: str | None = None
    normalize: bool = False
    origin: list[float] | None = None  # with `unit`, if the columns are standardized
    unit: list[float] | None = None

    @classmethod
    def chosen(cls, piece: Piece, reading: Reading, notes: list[str]) -> "Reader":
        """Choose the columns from the first rows, as for a table in memory."""
        head = next(_batches(piece, None, HEAD_ROWS))
        columns = Columns(from_arrow(pa.Table.from_batches([head])), None, reading.missing)
        choice = choose(columns, reading)
        notes.append(choice.summary)
        name = columns.table.name
        return cls(
            columns=[name(column) for column in choice.used],
            widths=[columns.values(column).size // len(head) for column in choice.used],
            weights=name(choice.roles["weights"]) if choice.roles else None,
            drop_missing=reading.drop_missing,
            missing=reading.missing,
        )

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Reader":
        """Raises `ValueError` or `TypeError` for fields that no reader can have."""
        reader = cls(**stored)
        texts = [*reader.columns, reader.weights or "", reader.missing or ""]
        are_widths = all(type(width) is int and 0 < width <= MAX_COLUMNS for width in reader.widths)
        are_texts = all(isinstance(text, str) for text in texts)
        if not (are_widths and are_texts and 0 < len(reader.columns) == len(reader.widths)):
            raise ValueError("its columns are malformed")
        if reader.unit is not None or reader.origin is not None:
            scaling = np.array([reader.origin, reader.unit], np.float64)
            if scaling.shape != (2, reader.d) or not np.isfinite(scaling).all():
                raise ValueError("its scaling is malformed")
        return reader

    @property
    def names(self) -> list[str]:
        """Of the coordinates."""
        pairs = zip(self.columns, self.widths, strict=True)
        return [
            f"{name}[{at}]" if width > 1 else name for name, width in pairs for at in range(width)
        ]

    @property
    def d(self) -> int:
        return sum(self.widths)

    def preparation(self, positions: list[int]) -> Preparation:
        """Return what a saved model has, given the columns' positions in the table."""
        named = zip(self.columns, positions, self.widths, strict=True)
        return Preparation(
            [Feature(*each) for each in named], self.origin, self.unit, self.normalize
        )

    def in_file_units(self, points: Floats) -> Floats:
        is_scaled = self.unit and not self.normalize
        return points * np.array(self.unit) + np.array(self.origin) if is_scaled else points

    def prepared(self, points: Floats) -> Floats:
        if self.unit:
            points = (points - np.array(self.origin)) / self.unit
        return normalized(points) if self.normalize else points

    def blocks(self, piece: Piece) -> Iterator[Block]:
        """Yield at least one. Raises `ValueError` with the file and the row of a bad cell."""
        wanted = [*self.columns, *filter(None, [self.weights])]
        done = 0
        for batch in _batches(piece, wanted, max(params.block_numbers // self.d, 1)):
            stopping.check()
            try:
                block = self._block(batch, piece.row_in_file + done)
            except ValueError as error:
                raise ValueError(f"{piece.name}: {error}") from None
            yield replace(block, positions=block.positions + piece.first + done)
            done += len(batch)
        if done != piece.rows:
            raise ValueError(f"{piece.name} changed while it was being read")

    def _block(self, batch: Any, row_in_file: int) -> Block:
        n = len(batch)
        points = np.empty((n, self.d))
        for name, width, end in zip(self.columns, self.widths, np.cumsum(self.widths), strict=True):
            points[:, end - width : end] = self._values(batch, name, width)
        weights = self._values(batch, self.weights, 1).ravel() if self.weights else np.ones(n)
        block = Block(points, np.require(weights, np.float64, ["C", "W"]), np.arange(n))
        if not (
            points.min() >= -LARGEST and points.max() <= LARGEST and np.isfinite(weights.sum())
        ):
            block = self._complete_rows(block, row_in_file)
        if self.weights:
            self._check_weights(block, row_in_file)
        return replace(block, points=self.prepared(block.points))

    def _values(self, batch: Any, name: str, width: int) -> Floats:
        if name not in batch.schema.names:
            raise ValueError(f"it has no column {name!r}")
        if batch[name].null_count == len(batch):
            return np.full((len(batch), width), np.nan)
        values = Columns(Table([batch[name]], [name]), None, self.missing).values(0)
        if values.size != len(batch) * width:
            found = values.size // len(batch)
            raise ValueError(f"column {name!r} has {found} numbers in a row, and {width} elsewhere")
        return values.reshape(len(batch), width)

    def _complete_rows(self, block: Block, row_in_file: int) -> Block:
        values = np.column_stack([block.points, block.weights])
        is_number = np.isfinite(values)
        is_refused = np.abs(values) > LARGEST
        is_refused = is_refused & is_number if self.drop_missing else is_refused | ~is_number
        if is_refused.any():
            row, column = np.argwhere(is_refused)[0]
            name = [*self.names, self.weights][column]
            fault = f"is beyond {LARGEST:g}: rescale the data"
            if not is_number[row, column]:
                fault = "is not a finite number; --drop-missing leaves such rows out"
            raise ValueError(f"row {row_in_file + row} (counted from 0), column {name!r} {fault}")
        return block.take(is_number.all(axis=1))

    def _check_weights(self, block: Block, row_in_file: int) -> None:
        low, high = WEIGHT_SUMS
        weights = block.weights
        is_refused = (weights != 0) & ((weights < low) | (weights > high))
        if is_refused.any():
            row = is_refused.argmax()
            raise ValueError(
                f"row {row_in_file + block.positions[row]} (counted from 0) has the weight "
                f"{weights[row]:g}, but a weight must be 0, or from {low:g} to {high:g}"
            )


def _batches(piece: Piece, columns: list[str] | None, rows: int) -> Iterator[Any]:
    try:
        yield from (batch for batch in piece.batches(columns, rows) if len(batch))
    except (pa.ArrowException, OSError, KeyError) as error:
        raise ValueError(places.without_secrets(f"{piece.name} cannot be read: {error}")) from None
