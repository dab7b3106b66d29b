"""Decide when a node makes its next cover, and how much of the estimated bound that may *lose*.

A cover's work grows steeply as its loss falls, while the fit between two covers is cheap.
"""

from dataclasses import dataclass

from sossdp_ray.bounds.prices.parameters import params


def cover_power(columns: int) -> float:
    """A cover's work grows about as its loss to the minus this."""
    return min(max(columns / 4, 1.0), 4.0)


def first_loss(columns: int) -> float:
    """The share of the cost that a first cover gives up, so as to be quick."""
    return min(max(0.07 * (columns - 4), 0.16), 0.7)


@dataclass(frozen=True, kw_only=True)
class CoverSchedule:
    """A node after a round of its fit."""

    upper: float
    estimated: float  # the bound of the fit's prices
    proved: float
    room: float  # by how much the estimated bound is above the one that is needed
    expected_repairs: float  # about what a cover's repairs will take off the estimated bound
    least_room: float  # that is worth a cover
    fit_work: float  # since the last cover
    cover_work: float  # of that
    cover_rise: float  # see `rise`
    sharing: float  # how much sooner than on two workers a cover would end
    columns: int  # that count
    is_root: bool
    needs_centres: bool  # the risk of repairs is mostly of centres that the pool may lack
    is_cold: bool  # the fit will gain little more
    awaits_proof: bool  # it seems that the node must branch, but no cover has borne that out

    @property
    def next_loss(self) -> float | None:
        """None if the fit goes on."""
        if not self._is_sure:
            due = self._due_loss
            return None if due is None or self._can_wait(due) else due
        if self._is_far and self._coarse_loss > self._gain * self.room:
            return self._coarse_loss
        if self._is_fitting_worth_more:
            return None
        margin = (
            min(params.margin_share * self.room, params.most_margin)
            if self.columns >= params.margin_from_columns
            else 0.0
        )
        return self.room - margin

    @property
    def in_reach(self) -> float:
        """About what a cover would now prove; 0 if it would be dear."""
        loss = self._finest_loss + self.expected_repairs
        return (
            self.estimated - loss
            if 0 < self._expected_work(loss) <= params.dear_cover_work
            else 0.0
        )

    def rise(self, loss: float) -> float:
        """How far k levels lie above the fit's, in a cover with this loss."""
        return max(params.level_share * loss - self.expected_repairs / 2, loss / 4)

    @property
    def _is_sure(self) -> bool:
        """Whether a cover that gives up the room is likely to reach the target."""
        sureness = (
            params.room_after_fitting if self._fit_has_had_its_turn else params.room_without_fitting
        )
        return self.room >= sureness * self.expected_repairs and self.room > self.least_room

    @property
    def _due_loss(self) -> float | None:
        """Of a cover short of the target: to bear out the fit, to find centres, or for a bound."""
        coarse = self._coarse_loss
        finest = self._finest_loss
        if self.awaits_proof and self._fit_has_had_its_turn:
            is_dear = self.is_root and self._last_work > params.dear_cover_work
            return coarse if self._is_far or is_dear else finest
        is_cheap = self.fit_work >= params.cheap_cover_ratio * self.cover_work
        if is_cheap and self.needs_centres and coarse == finest:
            return self.expected_repairs
        loss = coarse + self.expected_repairs / 2
        is_gain = self.upper - self.estimated + loss < params.cover_least_gain * (
            self.upper - self.proved
        )
        return loss if is_gain and self.fit_work >= self._last_work else None

    def _can_wait(self, loss: float) -> bool:
        """Whether the fit should first try to be sure, as that cover would be nearly the last."""
        is_dear = self._expected_work(loss) > max(self.fit_work, params.dear_cover_work)
        return loss <= self.room * (self._gain if is_dear else 1) and not self.is_cold

    @property
    def _is_fitting_worth_more(self) -> bool:
        """Less risk of repairs makes the last cover shorter, and less likely to fail."""
        at_risk = self._expected_work(self.room) * max(
            self.expected_repairs / self.room - params.harmless_repairs, 0
        )
        return self.fit_work < params.risk_share * at_risk and not self.is_cold

    @property
    def _is_far(self) -> bool:
        return self.is_root and self.upper - self.proved > params.coarse_cover_gap

    @property
    def _fit_has_had_its_turn(self) -> bool:
        return self.fit_work >= params.fit_share * self._last_work

    @property
    def _last_work(self) -> float:
        """Of the last cover, for each pair of workers."""
        return self.cover_work / self.sharing

    def _expected_work(self, loss: float) -> float:
        """Likewise, of a cover with this loss."""
        finer = self.cover_rise / max(self.rise(loss), 1e-30)
        return float(self._last_work * finer ** cover_power(self.columns))

    @property
    def _gain(self) -> float:
        """By which one coarse cover divides the gap."""
        return float((params.cover_growth * self.sharing**0.5) ** (1 / cover_power(self.columns)))

    @property
    def _finest_loss(self) -> float:
        """The least that is worth a cover's work."""
        return max(self.expected_repairs, (self.upper - self.estimated) / 4)

    @property
    def _coarse_loss(self) -> float:
        """Of the next in the series of coarse covers."""
        is_first = self.proved <= 0
        gap = first_loss(self.columns) if is_first else (self.upper - self.proved) / self._gain
        return max(gap - (self.upper - self.estimated), self._finest_loss)
