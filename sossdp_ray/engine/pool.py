"""The node actors of one solve: sized to the work and the machines, as many as it needs.

An actor that no machine has room for stays pending, which asks Ray's autoscaler for more.
"""

import math
import time
import uuid
from dataclasses import dataclass, field
from typing import Any

import ray

from sossdp_ray import __version__
from sossdp_ray.engine.actors import NodeWorker
from sossdp_ray.engine.errors import ClusterError, one_line
from sossdp_ray.system import machine

NAME = "sossdp"
SURVEY_SECONDS = 2.0  # between looks at the cluster's machines
IDLE_SECONDS = 10.0  # before a spare actor is released, and with it perhaps a machine
WIDE_SECONDS = 10.0  # to wait for a whole machine for a lone task, before taking less
SMALLEST_RESERVATION = 2000  # points; below this a node's memory is all in the base
MAX_FAILED_STARTS = 4  # in a row
PAUSE_SECONDS = 3.0  # with no new actor, after Ray has killed a starting one for lack of memory


@dataclass(eq=False)
class Worker:
    actor: Any
    cpus: int
    size: int  # the most points it has memory reserved for
    is_wide: bool
    greeting: Any  # its answer to `version`, until that has come
    since: float = field(default_factory=time.monotonic)  # started, or last idle
    is_busy: bool = False

    @property
    def is_idle(self) -> bool:
        return self.greeting is None and not self.is_busy


@dataclass(frozen=True)
class Machine:
    cpus: float
    memory: float


def cpus_per_actor(machines: list[Machine], size: int) -> int:
    """One core, or more where memory would leave the rest of a machine's cores idle."""
    needed = machine.node_bytes(size)
    return max(
        1,
        min(
            (int(m.cpus / (m.memory // needed)) for m in machines if m.memory >= needed), default=1
        ),
    )


class Pool:
    """`workers` caps the actors; without it they may fill this solve's share of the cluster."""

    def __init__(self, workers: int | None, logs: bool) -> None:
        self.limit, self.logs = workers, logs
        self.name = f"{NAME}-{uuid.uuid4().hex[:6]}"
        self.workers: list[Worker] = []
        self.machines: list[Machine] = []
        self._remote: Any = ray.remote(NodeWorker)
        self._started = self._failed = 0
        self._solves = 1
        self._may_be_wide = True
        self._surveyed = self._paused = -math.inf
        self._survey()

    def largest_node(self) -> int:
        return machine.largest_node(max(each.memory for each in self.machines))

    def idle(self, size: int) -> Worker | None:
        """The smallest idle actor that is large enough."""
        fitting = (each for each in self.workers if each.is_idle and each.size >= size)
        return min(fitting, key=lambda each: each.size, default=None)

    def prepare(self, expected: int) -> None:
        """Start actors for this many small tasks to come, on the machines that are already up."""
        self.resize(min(expected, int(sum(each.cpus for each in self.machines))), 1)

    def resize(self, waiting: int, size: int) -> None:
        """Start and release actors for `waiting` tasks of up to `size` points."""
        self._survey()
        now, size = time.monotonic(), max(size, 1)
        demand = waiting + sum(each.is_busy for each in self.workers)
        for each in [each for each in reversed(self.workers) if not each.is_busy]:
            is_starving = (
                each.is_wide and each.greeting is not None and now - each.since > WIDE_SECONDS
            )
            self._may_be_wide &= not is_starving
            is_spare = len(self.workers) > max(demand, 1) and now - each.since > IDLE_SECONDS
            is_too_wide = each.is_wide and waiting > 1
            if is_starving or is_spare or is_too_wide or not self._has_room_for(0):
                self.release(each)
        if now - self._paused < PAUSE_SECONDS:
            return
        cpus = cpus_per_actor(self.machines, size)
        if demand == waiting == 1 and not self.workers and self._may_be_wide:
            cores = min(self.limit or self._share, max(each.cpus for each in self.machines))
            wide = max(cpus, machine.threads_for(size, int(cores)))
            self._start(wide, size, wide > cpus)
        free = [each for each in self.workers if not each.is_busy]
        too_small = [each for each in free if each.size < size]
        for _ in range(waiting - len(free) + len(too_small)):
            while too_small and not self._has_room_for(cpus):
                self.release(too_small.pop())
            if not self._has_room_for(cpus):
                break
            self._start(cpus, size, False)

    @property
    def _share(self) -> float:
        """This solve's part of the cluster's cores."""
        return sum(each.cpus for each in self.machines) // self._solves

    def _has_room_for(self, cpus: int) -> bool:
        """Whether the actors and one more of this many cores, if any, keep within the limit."""
        count = len(self.workers) + (cpus > 0)
        if self.limit or count <= 1:
            return count <= (self.limit or 1)
        return sum(each.cpus for each in self.workers) + cpus <= self._share

    def greet(self, worker: Worker) -> None:
        """Take a new actor's first answer."""
        try:
            version = ray.get(worker.greeting)
        except ray.exceptions.RayError as error:
            self.release(worker)
            # An actor that is killed inside its constructor has the cause only in its message.
            if isinstance(error, ray.exceptions.OutOfMemoryError) or "low on memory" in str(error):
                self._paused = time.monotonic()
                return
            self._failed += 1
            if self._failed >= MAX_FAILED_STARTS + len(self.workers):
                raise ClusterError(
                    f"workers do not start; is sossdp-ray {__version__} installed on every "
                    f"machine? {one_line(error)}"
                ) from error
            return
        if version != __version__:
            raise ClusterError(f"a worker has sossdp-ray {version}, but this is {__version__}")
        worker.greeting, worker.since, self._failed = None, time.monotonic(), 0

    def release(self, worker: Worker) -> None:
        self.workers.remove(worker)
        ray.kill(worker.actor)

    def _start(self, cpus: int, size: int, is_wide: bool) -> None:
        self._started += 1
        size = max(size, min(SMALLEST_RESERVATION, self.largest_node()))
        memory = min(machine.node_bytes(size), max(each.memory for each in self.machines))
        name = f"worker-{self._started}"
        options = {"num_cpus": cpus, "memory": int(memory), "max_concurrency": 2}
        actor = self._remote.options(name=f"{self.name}-{name}", **options).remote(
            name, cpus, self.logs
        )
        self.workers.append(Worker(actor, cpus, size, is_wide, actor.version.remote()))

    def _survey(self) -> None:
        if time.monotonic() - self._surveyed < SURVEY_SECONDS:
            return
        self._surveyed = time.monotonic()
        alive = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        machines = [Machine(each.get("CPU", 0), each.get("memory", 0)) for each in alive]
        # Until the autoscaler brings a machine with cores, the head stands in for it.
        self.machines = [each for each in machines if each.cpus] or machines
        named: Any = ray.util.list_named_actors(all_namespaces=True)
        names = (entry["name"] for entry in named)
        self._solves = max(1, sum(n.startswith(NAME) and n.endswith("-heuristic") for n in names))
