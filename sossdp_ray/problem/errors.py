"""How a solve ends before it has a result."""

ROUNDING = 1e-10  # relative; more than a clustering's computed cost can be below its true one


class ImpossibleBoundError(RuntimeError):
    """A bound is above the cost of a clustering that it holds for, so the solver has a bug."""


def check_bound(bound: float, cost: float, source: str) -> None:
    """Call this before a bound is clamped to the cost of a clustering."""
    if not bound <= cost + ROUNDING * abs(cost):
        raise ImpossibleBoundError(
            f"internal error: the bound of {source}, {bound:.12g}, is above a clustering that "
            f"costs {cost:.12g}, so nothing is proved; please report this"
        )


class TooLargeError(ValueError):
    """The rows do not fit in memory, though they could be streamed."""
