"""When a node's next cover is made, and its *loss*: how much less than is believed it should prove.

A cover's work grows steeply as its loss falls, while the fit between two covers is cheap.
"""

from dataclasses import dataclass

SURE, SURER = 1.5, 4.0  # room in doubts, to aim at the target: after a rest, and without one
REST = 0.3  # of the last cover's work, that the fit gets before the next
INSURANCE = 0.15  # of the work that the doubt puts at risk in a last cover, that the fit gets first
HARMLESS_DOUBT = 0.08  # of the room
COVER_GROWTH = 7.0  # of the work, from one coarse cover to the next; more on many workers
CHEAP = 4.0  # the fit's work over a cover's, from which one is made for its finds alone
FAR_GAP = 0.03  # from a wider proved gap than this, a coarse cover goes first
LEAST_GAIN = 0.7  # of the proved gap: the most that a cover short of the target may hope to leave
DEAR_COVER = 0.5  # of work; after it, a root that must branch still gets its bound in steps
LEVEL_SHARE = 0.9  # of a cover's loss, that raises its level
# In many columns, a last cover that just fails is dear, and a small margin costs little.
MARGIN_FROM, MARGIN_SHARE, MOST_MARGIN = 6, 0.3, 3e-4  # columns; of its room, that it holds back


def cover_power(columns: int) -> float:
    """A cover's work grows about as its loss to the minus this."""
    return min(max(columns / 4, 1.0), 4.0)


def first_loss(columns: int) -> float:
    """The share of the cost that a first cover gives up, so as to be quick."""
    return min(max(0.07 * (columns - 4), 0.16), 0.7)


@dataclass(frozen=True, kw_only=True)
class Pacing:
    """A node after a round of its fit."""

    upper: float
    believed: float  # the bound of the fit's prices
    proved: float
    room: float  # by how much the believed bound is above the one that is needed
    doubt: float  # about what a cover's repairs will take off the believed bound
    least_room: float  # that is worth a cover
    fit_work: float  # since the last cover
    cover_work: float  # of that
    cover_rise: float  # see `rise`
    sharing: float  # how much sooner than on two workers a cover would end
    columns: int  # that count
    is_root: bool
    needs_finds: bool  # the doubt is mostly of centres that the pool may lack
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
        margin = min(MARGIN_SHARE * self.room, MOST_MARGIN) if self.columns >= MARGIN_FROM else 0.0
        return self.room - margin

    @property
    def in_reach(self) -> float:
        """About what a cover would now prove; 0 if it would be dear."""
        loss = self._finest_loss + self.doubt
        return self.believed - loss if 0 < self._expected_work(loss) <= DEAR_COVER else 0.0

    def rise(self, loss: float) -> float:
        """How far k levels lie above the fit's, in a cover with this loss."""
        return max(LEVEL_SHARE * loss - self.doubt / 2, loss / 4)

    @property
    def _is_sure(self) -> bool:
        """Whether a cover that gives up the room is likely to reach the target."""
        sureness = SURE if self._is_rested else SURER
        return self.room >= sureness * self.doubt and self.room > self.least_room

    @property
    def _due_loss(self) -> float | None:
        """Of a cover short of the target: to bear out the fit, to find centres, or for a bound."""
        coarse, finest = self._coarse_loss, self._finest_loss
        if self.awaits_proof and self._is_rested:
            is_dear = self.is_root and self._last_work > DEAR_COVER
            return coarse if self._is_far or is_dear else finest
        is_cheap = self.fit_work >= CHEAP * self.cover_work
        if is_cheap and self.needs_finds and coarse == finest:
            return self.doubt
        loss = coarse + self.doubt / 2
        is_gain = self.upper - self.believed + loss < LEAST_GAIN * (self.upper - self.proved)
        return loss if is_gain and self.fit_work >= self._last_work else None

    def _can_wait(self, loss: float) -> bool:
        """Whether the fit should first try to be sure, as that cover would be nearly the last."""
        is_dear = self._expected_work(loss) > max(self.fit_work, DEAR_COVER)
        return loss <= self.room * (self._gain if is_dear else 1) and not self.is_cold

    @property
    def _is_fitting_worth_more(self) -> bool:
        """Less doubt makes the last cover shorter, and less likely to fail."""
        at_risk = self._expected_work(self.room) * max(self.doubt / self.room - HARMLESS_DOUBT, 0)
        return self.fit_work < INSURANCE * at_risk and not self.is_cold

    @property
    def _is_far(self) -> bool:
        return self.is_root and self.upper - self.proved > FAR_GAP

    @property
    def _is_rested(self) -> bool:
        return self.fit_work >= REST * self._last_work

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
        return float((COVER_GROWTH * self.sharing**0.5) ** (1 / cover_power(self.columns)))

    @property
    def _finest_loss(self) -> float:
        """The least that is worth a cover's work."""
        return max(self.doubt, (self.upper - self.believed) / 4)

    @property
    def _coarse_loss(self) -> float:
        """Of the next in the series of coarse covers."""
        is_first = self.proved <= 0
        gap = first_loss(self.columns) if is_first else (self.upper - self.proved) / self._gain
        return max(gap - (self.upper - self.believed), self._finest_loss)
