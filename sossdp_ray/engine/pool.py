"""The node actors of one solve: sized to the work and the machines, as many as it needs.

An actor that no machine has room for stays pending, which asks Ray's autoscaler for more.
"""

import math
import time
import uuid
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import ray

from sossdp_ray import __version__
from sossdp_ray.engine.actors import NodeWorker
from sossdp_ray.engine.errors import ClusterError, one_line
from sossdp_ray.engine.inbox import Answer, Inbox
from sossdp_ray.engine.placement import Resources, actor_for, places
from sossdp_ray.system import machine

NAME = "sossdp"
SURVEY_SECONDS = 2.0  # between looks at the cluster's machines
IDLE_SECONDS = 10.0  # before a spare actor is released, and with it perhaps a machine
SMALLEST_RESERVATION = 2000  # points; below this a node's memory is all in the base
MAX_FAILED_STARTS = 4  # in a row; actors that were starting together count once
PAUSE_SECONDS = 3.0  # with no new actor, after one has failed beside others or for lack of memory


@dataclass(eq=False)
class Worker:
    actor: Any
    reserved: Resources
    size: int  # the most points it has memory reserved for
    attempt: int  # the failed starts before it
    is_guest: bool  # it uses the core of the Ray task that drives the solve
    machine: str | None = None  # once it has answered
    since: float = field(default_factory=time.monotonic)  # started, or last idle


class Pool:
    """`workers` caps the actors; without it they may fill this solve's share of the cluster."""

    def __init__(self, workers: int | None, logs: bool, inbox: Inbox) -> None:
        self.limit = workers
        self.logs = logs
        self._inbox = inbox
        self.name = f"{NAME}-{uuid.uuid4().hex[:6]}"
        self.workers: set[Worker] = set()
        self.machines: dict[str, Resources] = {}  # those that have cores, by id
        self.largest_node = machine.MAX_NODE_POINTS  # until such a machine is seen
        self._idle: dict[Worker, None] = {}  # the longest idle first
        self._greeted: set[Worker] = set()  # and yet to answer
        self._remote: Any = ray.remote(NodeWorker)
        self._is_in_worker = ray.get_runtime_context().worker.mode == ray.WORKER_MODE
        self._started = self._failed = 0
        self._solves = 1
        self._least_size = 0
        self._is_full = False
        self._is_over_its_share = False
        self._surveyed = self._paused = -math.inf
        self._survey()

    @property
    def cores(self) -> int:
        return int(sum(each.cpus for each in self.machines.values()))

    def idle(self, size: int) -> Worker | None:
        """The last to fall idle of those that are large enough, so that spare ones age."""
        return next((each for each in reversed(self._idle) if each.size >= size), None)

    def take(self, worker: Worker) -> None:
        del self._idle[worker]

    def give_back(self, worker: Worker) -> None:
        self._idle[worker] = None
        worker.since = time.monotonic()

    def cores_beside(self, worker: Worker) -> int:
        """Its own, and those of the idle actors on its machine, which a lone task may borrow."""
        beside = (each for each in self._idle if each.machine == worker.machine)
        return int(sum(each.reserved.cpus for each in (worker, *beside)))

    def resize(self, waiting: int, size: int) -> None:
        """Start and release actors for `waiting` tasks of up to `size` points."""
        if time.monotonic() - self._surveyed >= SURVEY_SECONDS:
            self._survey()
            self._release_spare(waiting)
        while self._is_over_its_share and (free := [*self._greeted, *self._idle]):
            self.release(free[0])  # as when another solve has begun, or a machine has gone
            self._check_share()
        size = max(size, min(SMALLEST_RESERVATION, self.largest_node))
        all_fit = size <= self._least_size
        is_served = all_fit and (self._is_full or 1 < waiting <= len(self._idle))
        if not waiting or is_served or time.monotonic() - self._paused < PAUSE_SECONDS:
            return
        if not self.machines and size > SMALLEST_RESERVATION:  # first see what machines come
            waiting = 1
            size = SMALLEST_RESERVATION
        elif size > self.largest_node:
            return
        reserved = actor_for(list(self.machines.values()), size)
        if waiting == 1 and self.machines:
            widest = int(max(each.cpus for each in self.machines.values()))
            waiting = math.ceil(machine.threads_for(size, widest) / reserved.cpus)
        self._grow(waiting, reserved, size)

    def lose(self, worker: Worker) -> None:
        """Ray tells of a death only in answer to a call, so call the idle ones that may be dead."""
        self.release(worker)
        for each in [each for each in self._idle if each.machine == worker.machine]:
            self.take(each)
            self._greet(each)
        self._surveyed = -math.inf

    def release(self, worker: Worker) -> None:
        self.workers.discard(worker)
        self._greeted.discard(worker)
        self._idle.pop(worker, None)
        self._is_full = False
        ray.kill(worker.actor)

    def _grow(self, wanted: int, reserved: Resources, size: int) -> None:
        free = [*self._idle, *self._greeted]
        too_small = [each for each in free if each.size < size]
        lacking = wanted - len(free) + len(too_small)
        if lacking <= 0:
            return
        while (room := self._room_for(reserved)) < lacking and too_small:
            self.release(too_small.pop())
        for _ in range(min(lacking, room)):
            self._start(reserved, size)
        self._is_full = room <= lacking
        self._least_size = min((each.size for each in self.workers), default=0)

    def _room_for(self, reserved: Resources) -> int:
        """How many more such actors keep within the limit, or else to the machines that are up."""
        if self.limit:
            return self.limit - len(self.workers)
        held = [(each.machine, each.reserved) for each in self.workers]
        return max(places(self.machines, held, reserved, self._solves), not self.workers)

    def _release_spare(self, waiting: int) -> None:
        free = [*self._greeted, *self._idle]
        spare = min(len(free) - waiting, len(self.workers) - 1)
        for each in free[: max(spare, 0)]:
            if time.monotonic() - each.since > IDLE_SECONDS:
                self.release(each)

    def _check_share(self) -> None:
        held = sum(each.reserved.cpus for each in self.workers)
        is_bound = not self.limit and len(self.workers) > 1
        self._is_over_its_share = is_bound and held > self.cores // self._solves

    def _start(self, reserved: Resources, size: int) -> None:
        self._started += 1
        name = f"worker-{self._started}"
        is_guest = self._is_in_worker and not any(each.is_guest for each in self.workers)
        actor = self._remote.options(
            name=f"{self.name}-{name}",
            num_cpus=reserved.cpus - is_guest,
            memory=int(reserved.memory),
            max_concurrency=2,
        ).remote(name, self.logs)
        self.workers.add(worker := Worker(actor, reserved, size, self._failed, is_guest))
        self._greet(worker)

    def _greet(self, worker: Worker) -> None:
        self._greeted.add(worker)
        self._inbox.expect(worker.actor.greet.remote(), partial(self._hear_from, worker))

    def _hear_from(self, worker: Worker, answer: Answer) -> None:
        if worker not in self._greeted:
            return
        if error := answer.exception():
            self.release(worker)
            if worker.machine is None:
                self._note_failed_start(worker, error)
            return
        version, worker.machine = answer.result()
        if version != __version__:
            raise ClusterError(f"a worker has sossdp-ray {version}, but this is {__version__}")
        self._greeted.remove(worker)
        self.give_back(worker)
        self._failed = 0
        if worker.machine not in self.machines:
            self._survey()

    def _note_failed_start(self, worker: Worker, error: BaseException) -> None:
        # An actor that is killed inside its constructor has the cause only in its message.
        is_oom = isinstance(error, ray.exceptions.OutOfMemoryError) or "low on memory" in str(error)
        if is_oom or any(each.machine for each in self.workers):
            self._paused = time.monotonic()
            return
        self._failed = max(self._failed, worker.attempt + 1)
        if self._failed >= MAX_FAILED_STARTS:
            raise ClusterError(
                f"workers do not start; is sossdp-ray {__version__} installed on every "
                f"machine? {one_line(error)}"
            )

    def _survey(self) -> None:
        self._surveyed = time.monotonic()
        self._is_full = False
        alive = {node["NodeID"]: node["Resources"] for node in ray.nodes() if node["Alive"]}
        self.machines = {
            name: Resources(each["CPU"], each.get("memory", 0))
            for name, each in alive.items()
            if each.get("CPU")
        }
        if self.machines:
            most = max(each.memory for each in self.machines.values())
            self.largest_node = machine.largest_node(most)
        named: Any = ray.util.list_named_actors(all_namespaces=True)
        names = (entry["name"] for entry in named)
        self._solves = max(1, sum(n.startswith(NAME) and n.endswith("-heuristic") for n in names))
        self._check_share()
