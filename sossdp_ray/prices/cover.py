"""A *cover*: the proof that at some prices no cluster earns more than a level.

It is one depth-first walk over a tree of cells, cut into *stretches* that any workers may take.
Each lowers prices on its own, and the least price of each point holds for all of them.
"""

import math
import zlib
from dataclasses import dataclass, field, replace

import numpy as np

from sossdp_ray.model.instance import EPSILON, Floats, Indices
from sossdp_ray.model.saved import Saved
from sossdp_ray.prices.ceilings import CHUNK
from sossdp_ray.prices.frame import Mapped
from sossdp_ray.prices.rules import Rules
from sossdp_ray.prices.walking import HALVINGS, MOST_FINDS, Terrain, walk
from sossdp_ray.system.archive import Arrays

SLACK = 1e-11  # relative, beyond the rounding, so that a checker with other rounding agrees
UNDERFLOW = 1e-20  # more than underflow in float32 can add to a ceiling
PADDING = 1e-6  # relative, of the first cell, so that it holds the points however they are rounded
SINGLE_FROM = 4e-4  # the share of the cost that a cover must have to spare, to work in float32
SINGLE_UP_TO = 1e6  # and the largest coordinate
BOXED_UP_TO = 8  # columns, up to which free axes save less than their ceilings cost
WIDE_AXIS = 0.08  # times k levels: an axis with more variance than this starts boxed
MORE_AXES = 3  # so many more are boxed, if the cover can then quarter:
LEAST_FREE, MOST_FREE = 0.001, 0.015  # if the others hold less than it gives up, within these
NEGLIGIBLE = 0.3  # of a cell's squared half diagonal: a scatter that its ceiling may give up
MOST_SHARED = 12  # stretches that one is cut into


@dataclass(frozen=True)
class Stretch:
    """The cells from the one on this path to the end of its ancestor at the depth `top`."""

    axes: Indices
    sides: Indices  # 0 for the lower half, and 1 for the upper
    top: int

    @property
    def key(self) -> bytes:
        """Stretches in the order of their keys are in the order of the walk."""
        return self.sides.astype(np.uint8).tobytes()

    def shared_out(self, begun: "Stretch") -> list["Stretch"]:
        """The same cells, as several stretches, if a task has walked from `begun` to here.

        Below the cell where their paths part, what is left is likely less than that task did.
        """
        start = np.pad(begun.sides, (0, len(self.sides)))[: len(self.sides)]
        fork = int(np.append(start != self.sides, True).argmax())
        left = self.top + np.flatnonzero(self.sides[self.top :] == 0)
        parts, top = [], self.top
        for depth in left[: np.clip(np.count_nonzero(left < fork), 1, MOST_SHARED)].tolist():
            parts.append(Stretch(self.axes[: depth + 1], np.append(self.sides[:depth], 1), top))
            top = depth + 1
        return [*parts, replace(self, top=top)]


WHOLE = Stretch(np.empty(0, np.int64), np.empty(0, np.int64), 0)


@dataclass(frozen=True)
class Aim:
    """What all the stretches of a cover work to."""

    level: float
    shifts: Floats  # by rule
    slack: float  # see `Terrain`
    box: Floats  # 2 x d: the first cell
    boxed: int

    @classmethod
    def of(cls, mapped: Mapped, level: float, shifts: Floats, slack: float) -> "Aim":
        d, padding = mapped.points.shape[1], PADDING * (1 + np.abs(mapped.points).max())
        box = np.array(
            [[column.min() - padding, column.max() + padding] for column in mapped.points.T]
        )
        boxed = d
        if d > BOXED_UP_TO and not mapped.pair_count:
            boxed = _first_boxed(mapped, level, slack)
        return cls(max(level, 0.0), shifts, slack, box.T.copy(), boxed)


@dataclass(frozen=True)
class Piece:
    """What one task made of a stretch."""

    stretch: Stretch
    stream: bytes  # deflated, and empty unless it is for a certificate
    left: list[Stretch]  # of it
    lowered: Indices
    prices: Floats  # of the points `lowered`
    finds: Floats
    lack: float
    work: float
    visits: float


def walked(
    mapped: Mapped,
    rules: Rules,
    aim: Aim,
    prices: Floats,
    stretch: Stretch,
    work: float,
    certify: bool,
    meter: Floats,
    shares_out: bool = False,
) -> Piece:
    """About this much `work` on a stretch, which is added to `meter[0]` as it goes.

    If it `shares_out`, what is left comes as several stretches.
    """
    terrain = Terrain(
        points=mapped.points,
        weights=mapped.weights,
        pair_count=mapped.pair_count,
        low=aim.box[0],
        high=aim.box[1],
        boxed=aim.boxed,
        rule_lows=rules.lows,
        rule_highs=rules.highs,
        faced_axes=rules.faced_axes(aim.box[0], aim.box[1]),
        shifts=aim.shifts,
        level=aim.level,
        slack=aim.slack,
        limit=mapped.limit,
        least_reaches=_scatters_beyond(mapped, aim.boxed) / NEGLIGIBLE,
    )
    is_single = mapped.k * aim.slack >= SINGLE_FROM / 2 and np.abs(aim.box).max() <= SINGLE_UP_TO
    is_single &= not mapped.is_limited
    scratch = np.empty((3, max(len(prices), CHUNK)), np.float32 if is_single else np.float64)
    epsilon, own = float(np.finfo(scratch.dtype).eps), prices.copy()
    found = walk(
        terrain, own, stretch.axes, stretch.sides, stretch.top, work, scratch, epsilon, meter
    )
    lowered = np.flatnonzero(own < prices)
    left = []
    if not found.is_done:
        rest = Stretch(found.axes, found.sides, stretch.top)
        left = rest.shared_out(stretch) if shares_out else [rest]
    return Piece(
        stretch=stretch,
        stream=zlib.compress(found.stream.data, 1) if certify else b"",
        left=left,
        lowered=lowered,
        prices=own[lowered],
        finds=found.finds,
        lack=found.lack,
        work=found.work,
        visits=found.visits,
    )


def axes_holding_all_but(mapped: Mapped, scatter: float) -> int:
    """How many count, if the others may hold this much; all, if a cover leaves none free."""
    d = mapped.points.shape[1]
    if d <= BOXED_UP_TO:
        return d
    return max(int(np.count_nonzero(_scatters_beyond(mapped, 0) > scatter)), 2)


def _first_boxed(mapped: Mapped, level: float, slack: float) -> int:
    """The wide axes and, if a few more would leave next to no scatter, those too."""
    beyond = _scatters_beyond(mapped, 0)
    wide = int(np.count_nonzero(-np.diff(beyond) > WIDE_AXIS * mapped.k * level))
    if np.count_nonzero(beyond > MOST_FREE) > wide + MORE_AXES:
        return wide
    enough = np.count_nonzero(beyond > np.clip(mapped.k * slack, LEAST_FREE, MOST_FREE))
    return int(np.clip(enough, wide, wide + MORE_AXES))


def _scatters_beyond(mapped: Mapped, first: int) -> Floats:
    """For each q from 0 to d, the scatter on the axes from q on. Axes before `first` count 0."""
    free, scatters = mapped.points[:, first:], np.zeros(mapped.points.shape[1] + 1)
    scatters[first:-1] = np.einsum("i,ij,ij->j", mapped.weights, free, free)
    return np.cumsum(scatters[::-1])[::-1].copy()


@dataclass
class Cover:
    """It proves nothing until no stretch is `left`."""

    aim: Aim
    prices: Floats  # replaced, never changed, since running tasks share it
    hope: float  # about the bound that it will prove
    finds: Floats  # see `Walked`; the dearest first
    left: dict[bytes, Stretch] = field(default_factory=lambda: {WHOLE.key: WHOLE})
    done: list[tuple[Stretch, bytes]] = field(default_factory=list)  # with their streams
    lack: float = 0.0
    work: float = 0.0

    @classmethod
    def begun(cls, aim: Aim, prices: Floats, hope: float) -> "Cover":
        return cls(aim, prices, hope, finds=np.empty((0, aim.box.shape[1] + 1)))

    def absorb(self, piece: Piece) -> None:
        del self.left[piece.stretch.key]
        self.left |= {part.key: part for part in piece.left}
        if piece.stream:
            self.done.append((piece.stretch, piece.stream))
        if len(piece.lowered):
            self.prices = self.prices.copy()
            self.prices[piece.lowered] = np.minimum(self.prices[piece.lowered], piece.prices)
        if len(piece.finds):
            finds = np.vstack([self.finds, piece.finds])
            self.finds = finds[np.argsort(-finds[:, -1], kind="stable")[:MOST_FINDS]]
        self.lack, self.work = max(self.lack, piece.lack), self.work + piece.work

    def bound(self, mapped: Mapped, rules: Rules) -> float:
        """For the mapped points, under the rules."""
        assert not self.left
        sizes = np.abs(self.aim.shifts).sum() + self.aim.level + self.lack
        rounding = (SLACK + EPSILON * len(self.prices)) * (mapped.weights @ np.abs(self.prices))
        rounding += mapped.k * (SLACK * sizes + UNDERFLOW)
        rounding += 2 * (SLACK + EPSILON * len(self.prices)) * mapped.limit.tilt
        earned = mapped.k * (self.aim.level + self.lack) + self.aim.shifts @ rules.counts
        return float(mapped.weights @ self.prices - earned - mapped.tilting - rounding)

    def evidence(self, weight: float) -> Arrays:
        """The certificate's leaf, for weights that sum to `weight` and not to 1."""
        done = sorted(self.done, key=lambda each: each[0].key)
        return {
            "prices": self.prices,
            "levels": np.append(self.aim.level, self.aim.shifts) * weight,
            "box": self.aim.box,
            "boxed": np.array([self.aim.boxed]),
            **_streams([stream for _, stream in done]),
        }

    def arrays(self) -> Arrays:
        aim, stretches = self.aim, [*(stretch for stretch, _ in self.done), *self.left.values()]
        return {
            "numbers": np.array([aim.level, aim.slack, self.hope, self.lack, self.work]),
            "shifts": aim.shifts,
            "box": aim.box,
            "boxed": np.array([aim.boxed]),
            "prices": self.prices,
            "tops": np.array([stretch.top for stretch in stretches], np.int64),
            **_paths(stretches),
            **_streams([stream for _, stream in self.done]),
        }

    @classmethod
    def restored(cls, n: int, d: int, rules: Rules, saved: Saved) -> "Cover":
        level, slack, hope, lack, work = saved.reals("numbers", (5,), 0, 1e30).tolist()
        aim = Aim(
            level=level,
            shifts=saved.reals("shifts", (len(rules),), -1, 1),
            slack=slack,
            box=saved.reals("box", (2, d), -1e30, 1e30),
            boxed=int(saved.indices("boxed", (1,), end=d + 1)[0]),
        )
        saved.require("shifts", (aim.shifts * rules.signs >= 0).all())
        deepest = (HALVINGS + 2 * len(rules)) * d
        depths = saved.indices("depths", (-1,), end=deepest + 1)
        paths = saved.indices("paths", (int(depths.sum()),), end=2 * d)
        tops = saved.indices("tops", (len(depths),))
        saved.require("tops", (tops <= depths).all())
        ends = np.cumsum(depths).tolist()
        stretches = [
            Stretch(paths[end - depth : end] // 2, paths[end - depth : end] % 2, top)
            for end, depth, top in zip(ends, depths.tolist(), tops.tolist(), strict=True)
        ]
        data, sizes = saved.octets("streams"), saved.indices("stream_sizes", (-1,)).tolist()
        saved.require("streams", len(sizes) <= len(stretches) and math.fsum(sizes) == len(data))
        streams = [
            data[end - size : end] for end, size in zip(np.cumsum(sizes), sizes, strict=True)
        ]
        return cls(
            aim=aim,
            prices=saved.reals("prices", (n,), -1e30, 1e30),
            hope=hope,
            finds=np.empty((0, d + 1)),
            left={stretch.key: stretch for stretch in stretches[len(streams) :]},
            done=list(zip(stretches, streams, strict=False)),
            lack=lack,
            work=work,
        )


def _paths(stretches: list[Stretch]) -> Arrays:
    steps = [WHOLE.axes, *(2 * stretch.axes + stretch.sides for stretch in stretches)]
    depths = np.array([len(stretch.axes) for stretch in stretches], np.int64)
    return {"depths": depths, "paths": np.concatenate(steps).astype(np.uint8)}


def _streams(streams: list[bytes]) -> Arrays:
    sizes = np.array([len(stream) for stream in streams], np.int64)
    return {"stream_sizes": sizes, "streams": np.frombuffer(b"".join(streams), np.uint8)}
