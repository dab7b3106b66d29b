"""What an actor reserves, and how many fit on the machines."""

import math
from typing import NamedTuple

from sossdp_ray.system.machine import node_bytes


class Resources(NamedTuple):
    cpus: float
    memory: float

    def less(self, other: "Resources") -> "Resources":
        return Resources(self.cpus - other.cpus, self.memory - other.memory)

    def over(self, other: "Resources") -> tuple[float, float]:
        return self.cpus / other.cpus, self.memory / max(other.memory, 1)


def actor_for(machines: list[Resources], size: int) -> Resources:
    """One core, or more where memory would leave the rest of a machine's cores idle."""
    memory = min(node_bytes(size), max((each.memory for each in machines), default=math.inf))
    fitting = (each for each in machines if each.memory >= memory > 0)
    cpus = min((int(each.cpus / (each.memory // memory)) for each in fitting), default=1)
    return Resources(max(cpus, 1), memory)


def places(
    machines: dict[str, Resources],
    held: list[tuple[str | None, Resources]],
    wanted: Resources,
    solves: int,
) -> int:
    """How many `wanted` actors would start at once, within one solve's share of the cluster.

    `held` has this solve's actors: each one's machine, if that is known yet, and its reservation.
    """
    left = dict(machines)
    unplaced = 0
    share = Resources(
        cpus=sum(each.cpus for each in machines.values()) / solves,
        memory=sum(each.memory for each in machines.values()) / solves,
    )
    for name, reserved in held:
        share = share.less(reserved)
        if name in left:
            left[name] = left[name].less(reserved)
        else:
            unplaced += math.ceil(max(reserved.over(wanted)))
    fitting = sum(int(min(each.over(wanted))) for each in left.values()) - unplaced
    return max(min(fitting, int(min(share.over(wanted)))), 0)
