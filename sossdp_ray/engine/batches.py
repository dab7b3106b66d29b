"""Short tasks travel to a worker together, since each call costs the driver about a millisecond."""

from sossdp_ray.search.contract import Task

BATCH_WORK = 0.25
MOST_TASKS = 32


def is_full(batch: list[Task], waiting: int, workers: int) -> bool:
    """Batches shrink with the queue, so that the workers end together."""
    most = min(waiting // (2 * workers), MOST_TASKS)
    return len(batch) >= most or sum(task.work for task in batch) >= BATCH_WORK
