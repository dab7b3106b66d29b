"""The rows of a streamed table, as the two kinds of pass that can be made over them."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from sossdp_ray.engine.passes import Pass, Runner, answers
from sossdp_ray.problem.arrays import Indices
from sossdp_ray.streaming.reader import Block, Piece, Reader

Answer = TypeVar("Answer")


@dataclass
class Rows:
    """The functions that it is given must be picklable. A stop raises `StoppedError`."""

    pieces: list[Piece]
    reader: Reader
    runner: Runner
    on_rows: Callable[[str, int], None] = lambda name, done: None  # hears how far a pass has got

    def __len__(self) -> int:
        """With those that are dropped."""
        return sum(piece.rows for piece in self.pieces)

    def summed(
        self,
        name: str,
        of_block: Callable[[Block], Answer],
        total: Callable[[Iterable[Answer]], Answer],
    ) -> Answer:
        """Return the `total` of the answers for all the blocks."""
        return total(self.by_piece(name, partial(_total_of_piece, self.reader, of_block, total)))

    def by_piece(self, name: str, of_piece: Callable[[Piece], Answer]) -> Iterator[Answer]:
        work = Pass(name, self.pieces, partial(_with_rows, of_piece))
        return self._answers(work, len(self.pieces))

    def by_group(
        self,
        name: str,
        group_of: Callable[[Indices], Indices],
        groups: list[int],
        of_group: Callable[[int, Block], Answer],
    ) -> Iterator[Answer]:
        """Yield an answer for each of the `groups`, given each position's group."""
        split = partial(_split, self.reader, group_of, groups)
        work = Pass(
            name, self.pieces, split, groups, partial(_of_parts, of_group, len(self.pieces))
        )
        return self._answers(work, len(groups))

    def waves(self, groups: list[int], count: int, most_bytes: float = np.inf) -> list[list[int]]:
        """Split some of `count` equal groups into as many as each pass can take."""
        group_bytes = 8 * (self.reader.d + 2) * len(self) / count
        fitting = min(self.runner.wave_bytes(), most_bytes) / group_bytes
        size = int(max(min(fitting, len(groups)), self.runner.workers()))
        return [groups[low : low + size] for low in range(0, len(groups), size)]

    def _answers(self, work: Pass, expected: int) -> Iterator[Any]:
        rows_done = 0
        for come in answers(self.runner, work, expected):
            for answer in come:
                rows_done += answer.rows
                yield answer.value
            self.on_rows(work.name, rows_done)


@dataclass(frozen=True)
class _Counted:
    value: Any
    rows: int


def _with_rows(of_piece: Callable[[Piece], Any], piece: Piece) -> _Counted:
    return _Counted(of_piece(piece), piece.rows)


def _total_of_piece(
    reader: Reader, of_block: Callable[[Block], Any], total: Callable[..., Any], piece: Piece
) -> Any:
    return total(map(of_block, reader.blocks(piece)))


def _split(
    reader: Reader, group_of: Callable[[Indices], Indices], groups: list[int], piece: Piece
) -> dict[int, list[Block]]:
    parts: dict[int, list[Block]] = {group: [] for group in groups}
    for block in reader.blocks(piece):
        own = group_of(block.positions)
        order = np.argsort(own, kind="stable")
        starts = np.searchsorted(own[order], groups)
        ends = np.searchsorted(own[order], groups, side="right")
        for group, start, end in zip(groups, starts, ends, strict=True):
            parts[group].append(block.take(order[start:end]))
    return parts


def _of_parts(
    of_group: Callable[[int, Block], Any], pieces: int, group: int, parts: list[list[Block]]
) -> _Counted:
    if len(parts) != pieces:
        raise RuntimeError(f"group {group} has {len(parts)} parts, and there are {pieces} pieces")
    block = Block.joined(list(itertools.chain(*parts)))
    parts.clear()  # so that the rows are not held twice
    return _Counted(of_group(group, block), len(block))
