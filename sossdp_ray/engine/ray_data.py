"""Passes on Ray Data, which schedules them, retries lost work, shuffles and spills to disk.

Nothing here relies on the order of blocks. A sort with given boundaries regroups the rows, as its
tasks can be run again after a machine is lost. The actors of Ray's hash shuffle cannot.
"""

import logging
import math
import os
import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import ray
import ray.data
from ray.data.context import ShuffleStrategy

from sossdp_ray.engine.metrics import Metrics
from sossdp_ray.engine.passes import Failure, Pass, Runner, answer_of
from sossdp_ray.search.records import Progress
from sossdp_ray.system.blas import one_blas_thread

MOST_PARTITIONS = 1000  # of a shuffle, whose objects number the pieces times this


class DataRunner(Runner):
    def __init__(self, workers: int | None) -> None:
        super().__init__()
        self._workers = workers
        self._metrics = Metrics(f"{os.getpid()}-{uuid.uuid4().hex[:6]}")

    def workers(self) -> int:
        return self._workers or max(1, int(ray.cluster_resources().get("CPU", 0)))

    def wave_bytes(self) -> float:
        return math.inf

    def show(self, progress: Progress) -> None:
        self._metrics.publish(progress)

    def _answers(self, work: Pass, cancelled: threading.Event) -> Iterator[Any]:
        count = len(work.pieces)
        dataset = ray.data.range(count, override_num_blocks=count)
        _configure(dataset.context)
        dataset = self._mapped(dataset, work.name, partial(_of_pieces, work))
        if work.of_group:
            step = -(-len(work.groups) // MOST_PARTITIONS)
            boundaries = sorted(work.groups)[step::step]
            dataset = dataset.sort("group", boundaries=boundaries or [max(work.groups) + 1])
            dataset = self._mapped(dataset, work.name, partial(_of_groups, work))
        for batch in dataset.iter_batches(
            batch_size=None, batch_format="pyarrow", prefetch_batches=0
        ):
            yield from (pickle.loads(cell.as_buffer()) for cell in batch["pickled"])
            if cancelled.is_set():
                return

    def _mapped(self, dataset: Any, name: str, function: Callable[[Any], Any]) -> Any:
        def step(batch: Any) -> Any:
            with one_blas_thread():
                return function(batch)

        step.__name__ = step.__qualname__ = name  # for the dashboard
        return dataset.map_batches(
            step,
            batch_size=None,
            batch_format="pyarrow",
            compute=ray.data.TaskPoolStrategy(self._workers),
        )


def _configure(context: Any) -> None:
    """A new dataset has its own copy of the context, so the caller's is not changed."""
    context.shuffle_strategy = ShuffleStrategy.SORT_SHUFFLE_PULL_BASED
    context.target_max_block_size = None  # or a group's parts could be split between two tasks
    context.execution_options.preserve_order = False
    context.enable_progress_bars = False
    context.print_on_execution_start = False
    logging.getLogger("ray.data").setLevel(logging.ERROR)


def _of_pieces(work: Pass, batch: Any) -> Any:
    rows = []
    for number in batch["id"].to_pylist():
        answer = answer_of(work.of_piece, work.pieces[number])
        for group in work.groups or [0]:
            is_whole = not work.of_group or isinstance(answer, Failure)
            rows.append((group, answer if is_whole else answer[group]))
    return _table(rows)


def _of_groups(work: Pass, batch: Any) -> Any:
    assert work.of_group is not None
    rows = []
    groups = batch["group"].to_numpy() if len(batch) else np.empty(0, np.int64)
    for group in np.unique(groups).tolist():
        cells = batch["pickled"].filter(pa.array(groups == group))
        parts = [pickle.loads(cell.as_buffer()) for cell in cells]
        failure = next((part for part in parts if isinstance(part, Failure)), None)
        rows.append((group, failure or answer_of(work.of_group, group, parts)))
    return _table(rows)


def _table(rows: list[tuple[int, Any]]) -> Any:
    groups = pa.array([group for group, _ in rows], pa.int64())
    pickled = pa.array([pickle.dumps(answer, 5) for _, answer in rows], pa.large_binary())
    return pa.table({"group": groups, "pickled": pickled})


@dataclass(frozen=True)
class StoredPiece:
    """A block of a caller's dataset, in the object store."""

    block: Any  # its reference
    first: int
    rows: int

    name = "the dataset"
    row_in_file = property(lambda self: self.first)

    def batches(self, columns: list[str] | None, rows: int) -> Iterator[Any]:
        table = ray.get(self.block)
        yield from (table.select(columns) if columns else table).to_batches(rows)


def stored_pieces(dataset: Any) -> list[StoredPiece]:
    """Compute the dataset once, in its own order, so that every pass sees the same rows."""
    pieces = []
    first = 0
    for bundle in _materialized(dataset).iter_internal_ref_bundles():
        for block, metadata in zip(bundle.block_refs, bundle.metadata, strict=True):
            if metadata.num_rows:
                pieces.append(StoredPiece(block, first, metadata.num_rows))
                first += metadata.num_rows
    return pieces


def _materialized(dataset: Any) -> Any:
    """A mapped dataset shares its source's context, so the caller's option is put back."""
    as_arrow = dataset.map_batches(_unchanged, batch_size=None, batch_format="pyarrow")
    options = as_arrow.context.execution_options
    before = options.preserve_order
    options.preserve_order = True
    try:
        return as_arrow.materialize()
    finally:
        options.preserve_order = before


def _unchanged(batch: Any) -> Any:
    return batch
