"""What a long solve tells its user: what is proved, and how far off the gap asked for looks."""

from sossdp_ray.search.records import PROVISO, percent_above

FIRST_SECONDS = 10.0
GROWTH = 3.0  # of the time from one message to the next
OUT_OF_REACH = 86_400.0  # seconds


def forecast(gap: float, wanted: float, seconds_left: float, is_constrained: bool) -> str:
    """`seconds_left` is an estimate, and is called one."""
    rival = f"clustering{PROVISO}" if is_constrained else "clustering"
    proved = f"So far it is proved that no {rival} is more than {percent_above(gap)} better"
    if gap >= 1:
        proved = "No bound is proved yet"
    return f"{proved}. The gap of {wanted:g} looks {_distance(seconds_left)}."


def _distance(seconds: float) -> str:
    if seconds < 60:
        return "less than a minute away"
    if seconds < 3600:
        return "minutes away"
    return "hours away" if seconds < OUT_OF_REACH else "out of reach"
