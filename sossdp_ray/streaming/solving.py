"""One streamed solve: survey the rows, find centres, and bound by a lattice or by shards."""

import math
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from sossdp_ray.bounds.lattice.corners import MOST_COLUMNS
from sossdp_ray.io.formats import Reading
from sossdp_ray.problem.problem import check_k
from sossdp_ray.problem.settings import Settings, refusal
from sossdp_ray.result import Result
from sossdp_ray.search.records import Progress, Status, add_to_history, relative_gap
from sossdp_ray.search.session import Session
from sossdp_ray.streaming.certifying import write_certificate
from sossdp_ray.streaming.clustering import Clusterer, sample_size
from sossdp_ray.streaming.lattice_bound import LatticeBound
from sossdp_ray.streaming.opening import open_rows
from sossdp_ray.streaming.parameters import params
from sossdp_ray.streaming.parts import PartSolver
from sossdp_ray.streaming.reader import Block, Piece, Reader
from sossdp_ray.streaming.rows import Rows
from sossdp_ray.streaming.shard_bound import ShardBound
from sossdp_ray.streaming.state import StreamState
from sossdp_ray.streaming.store import Store
from sossdp_ray.streaming.survey import Survey
from sossdp_ray.system import stopping
from sossdp_ray.system.publishing import check_writable

NO_STRONGER_BOUND = "A stronger bound needs shards that are larger than a worker should hold."


class PassProgress(Progress):
    """It also says how far the running pass has got."""

    pass_name = ""
    rows_done = 0

    def line(self) -> str:
        if not self.pass_name:
            return super().line()
        return f"{super().line()}  {self.pass_name}: {self.rows_done:,} rows"


class StreamedSolve:
    """Call `run` once. Its `rows` can be passed over until the `stack` is closed."""

    def __init__(
        self,
        pieces: list[Piece],
        k: Any,
        reading: Reading,
        settings: Settings,
        session: Session,
        stack: ExitStack,
    ) -> None:
        self.notes: list[str] = []
        self.pieces = pieces
        self.reader = Reader.chosen(pieces[0], reading, self.notes)
        self.reading = reading
        self.settings = settings
        self.session = session
        self.stack = stack
        self.n = sum(piece.rows for piece in pieces)  # less the dropped ones, after the survey
        self.state = StreamState(check_k(k, self.n), settings.gap_for(self.n))
        self.rows: Rows | None = None
        self.sample: Block | None = None  # uniform, and prepared
        self._digest = 0
        self._last_node = math.inf
        if settings.method == "lattice" and self.reader.d > MOST_COLUMNS:
            raise ValueError(f"method 'lattice' handles at most {MOST_COLUMNS} columns")
        if settings.certificate is not None:
            check_writable("certificate", str(settings.certificate))
        self._store = Store(settings, session, stack)

    def run(self) -> Result:
        with stopping.when(self.session.stopped), suppress(stopping.StoppedError):
            self.rows = open_rows(self.pieces, self.reader, self.settings, self.session, self.stack)
            self.rows.on_rows = self._report
            try:
                self._search(self.rows, self._survey(self.rows))
            finally:
                self._store.save(self.state)
        self._report("", 0, is_last=True)
        if self.settings.certificate is not None:
            self._certify(str(self.settings.certificate))
        return self._result()

    def _survey(self, rows: Rows) -> Survey:
        """Check the rows, settle how they are prepared, and restore any checkpoint."""
        chance = min(sample_size(self.reader.d, self.state.k) / self.n, 1.0)
        survey = rows.summed("survey", partial(Survey.of, chance, self.settings.seed), Survey.total)
        if not survey.weight:
            raise ValueError("no row is complete and has weight")
        if dropped := self.n - survey.rows:
            self.notes.append(f"dropped {dropped:,} of {self.n:,} rows, which have a missing cell")
            self.session.on_notice(self.notes[-1])
        self.n = survey.rows
        check_k(self.state.k, self.n)
        self._digest = survey.digest
        options = {"standardize": self.reading.standardize, "normalize": self.reading.normalize}
        fingerprint = {"k": self.state.k, "reading": asdict(self.reader) | options}
        fingerprint["data"] = [survey.rows, survey.digest]
        self.reader = replace(self.reader, normalize=self.reading.normalize)
        if self.reading.standardize:
            scaling = {"origin": survey.means.tolist(), "unit": survey.deviations.tolist()}
            self.reader = replace(self.reader, **scaling)
        self.reader = rows.reader = self._store.restore(self.state, fingerprint, self.reader)
        self.sample = replace(survey.sample, points=self.reader.prepared(survey.sample.points))
        if self.settings.node_limit is not None:
            self._last_node = self.state.nodes + self.settings.node_limit
        return survey

    def _search(self, rows: Rows, survey: Survey) -> None:
        assert self.sample is not None
        state = self.state
        if state.is_proved:
            return
        solver = self._part_solver()
        clusterer = Clusterer(rows, state, self.sample, solver)
        if self._wants_lattice:
            corners = self.reader.prepared(np.vstack([-survey.largest, survey.largest]))
            largest = max(float(np.abs(corners).max()), float(self.reader.normalize))
            lattice = LatticeBound(clusterer, solver, self._store, largest, self._seconds_left)
            while self._may_go_on and lattice.may_go_on:
                lattice.step()
                self._store.save(state)
        if state.centres is not None and (not self._may_go_on or self.settings.method == "lattice"):
            return
        on_one_core = solver.with_settings(workers=1) if len(rows) > params.shard_rows else solver
        origin = self.reader.prepared(survey.means[None])[0]
        shards = ShardBound(clusterer, on_one_core, self._store, origin, self._seconds_left)
        clusterer.descend()
        while self._may_go_on and shards.may_go_on and self.settings.method != "heuristic":
            shards.turn(self._last_node - state.nodes)
            clusterer.descend()

    @property
    def _wants_lattice(self) -> bool:
        is_long = self.reader.d <= MOST_COLUMNS and self.n > params.shard_rows
        is_auto = self.settings.method == "auto" and is_long and not self.state.dealings
        return is_auto or self.settings.method == "lattice"

    @property
    def _may_go_on(self) -> bool:
        stopping.check()
        return not self.state.is_proved and self.state.nodes < self._last_node

    def _seconds_left(self) -> float | None:
        limit = self.session.time_limit
        return None if limit is None else max(limit - self.session.seconds, 0.0)

    def _part_solver(self) -> PartSolver:
        unset: dict[str, Any] = dict.fromkeys(
            ["address", "time_limit", "node_limit", "checkpoint", "certificate", "workers"]
        )
        method = "auto" if self.settings.method == "lattice" else self.settings.method
        settings = replace(self.settings, engine="local", dashboard=False, method=method, **unset)
        return PartSolver(self.state.k, settings, self._store.has_proofs)

    def _report(self, pass_name: str, rows_done: int, is_last: bool = False) -> None:
        state = self.state
        busy = self.rows.runner.workers() if self.rows and pass_name else 0
        waiting = int(np.count_nonzero(state.dealings[0].costs == 0)) if state.dealings else 0
        plain = Progress(
            seconds=self.session.seconds,
            upper_bound=state.objective,
            lower_bound=state.lower_bound,
            nodes=state.nodes,
            open_nodes=0 if state.is_proved else waiting,
            busy_workers=busy,
            k=state.k,
            is_last=is_last,
        )
        add_to_history(state.history, plain)
        if self.rows and not self.session.stopped():
            self.rows.runner.show(plain)
        progress = PassProgress(*plain)
        progress.pass_name = pass_name
        progress.rows_done = rows_done
        self.session.on_progress(progress)

    def _certify(self, place: str) -> None:
        if self.state.centres is None:
            self.session.warn("no certificate was written, as no pass over the rows was completed")
            return
        try:
            write_certificate(place, self.state, self.reader, self.n, self._digest, self._store)
        except OSError as error:  # the result is worth more than the error
            self.session.fail(f"the certificate could not be written to {place}: {error}")

    def _result(self) -> Result:
        state = self.state
        if state.objective == 0 and state.sizes is not None and not state.sizes.all():
            distinct = np.count_nonzero(state.sizes)
            raise refusal("k", state.k, f"at most the number of distinct points, {distinct}")
        status = self.session.stop_reason() or Status.MEMORY_LIMIT
        if state.nodes >= self._last_node and status is Status.MEMORY_LIMIT:
            status = Status.NODE_LIMIT
        if state.is_proved:
            status = Status.OPTIMAL
        is_heuristic = self.settings.method == "heuristic"
        return Result(
            status=status,
            labels=None,
            centers=state.centres,
            objective=state.objective,
            lower_bound=state.lower_bound,
            gap=relative_gap(state.objective, state.lower_bound),
            nodes=state.nodes,
            seconds=self.session.seconds,
            n=self.n,
            d=self.reader.d,
            k=state.k,
            method="heuristic" if is_heuristic else state.method,
            node_log=tuple(state.node_log),
            history=tuple(state.history),
            cause=NO_STRONGER_BOUND if status is Status.MEMORY_LIMIT else "",
        )
