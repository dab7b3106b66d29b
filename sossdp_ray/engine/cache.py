"""The warm starts that tasks left, each for up to two others. Losing one costs only time."""

from dataclasses import dataclass
from typing import Generic, TypeVar

Item = TypeVar("Item")


@dataclass
class _Entry(Generic[Item]):
    item: Item
    size: float
    takers: int = 2


class Cache(Generic[Item]):
    """Holds up to `capacity` bytes, by task, and drops the oldest first."""

    def __init__(self, capacity: float) -> None:
        self._free = capacity
        self._entries: dict[int, _Entry[Item]] = {}
        self._paused: dict[int, Item] = {}  # never dropped: each search limits how many it pauses

    def put(self, task: int, item: Item, size: float, is_paused: bool) -> None:
        if is_paused:
            self._paused[task] = item
            return
        self._entries[task] = _Entry(item, size)
        self._free -= size
        while self._free < 0:
            self._remove(next(iter(self._entries)))

    def take(self, task: int) -> Item | None:
        entry = self._entries.get(task)
        if entry is None:
            return self._paused.pop(task, None)
        entry.takers -= 1
        if not entry.takers:
            self._remove(task)
        return entry.item

    def _remove(self, task: int) -> None:
        self._free += self._entries.pop(task).size
