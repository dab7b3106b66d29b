"""What a worker of either engine does with a task."""

import time
from collections.abc import Iterator
from dataclasses import replace

from sossdp_ray.search.contract import Finished, Report, Task, TaskContext, WarmStart


def run_task(
    task: Task, context: TaskContext, warm_start: WarmStart | None, worker: str
) -> Iterator[Report]:
    """The task's reports, the last with its time and its worker's name."""
    began = time.perf_counter()
    for report in task.run(context, warm_start):
        if isinstance(report, Finished):
            yield replace(report, seconds=time.perf_counter() - began, worker=worker)
        else:
            yield report
