"""A checkpoint's arrays on their way back in. Each is checked, and then trusted."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.problem.arrays import Floats, Indices
from sossdp_ray.problem.settings import Settings
from sossdp_ray.system.archive import Arrays, DamagedError

Shape = tuple[int, ...]  # -1 stands for any length

ANY_NUMBER = 1 << 40  # the end of a range of counts, or of the numbers of evidence


@dataclass(frozen=True)
class Saved:
    """Every method raises `DamagedError` for an array that the solver cannot have written."""

    arrays: Arrays
    settings: Settings  # of the solve that resumes
    labels: Indices | None = None  # of the incumbent
    prefix: str = ""

    def __contains__(self, name: str) -> bool:
        return self.prefix + name in self.arrays

    def within(self, folder: str) -> "Saved":
        return replace(self, prefix=f"{self.prefix}{folder}/")

    def indices(self, name: str, shape: Shape, low: int = 0, end: int = ANY_NUMBER) -> Indices:
        array = self._copy(name, shape, "biu", np.int64)
        self.require(name, ((low <= array) & (array < end)).all())
        return array

    def flags(self, name: str, shape: Shape) -> NDArray[np.bool_]:
        return self.indices(name, shape, 0, 2).astype(bool)

    def reals(self, name: str, shape: Shape, low: float = -1e300, high: float = 1e300) -> Floats:
        array = self._copy(name, shape, "f", np.float64)
        self.require(name, ((low <= array) & (array <= high)).all())
        return array

    def octets(self, name: str) -> bytes:
        return self._copy(name, (-1,), "u", np.uint8).tobytes()

    def require(self, name: str, is_right: object) -> None:
        if not is_right:
            raise DamagedError(f"{self.prefix}{name} holds something impossible")

    def _copy(self, name: str, shape: Shape, kinds: str, dtype: type) -> NDArray[Any]:
        array = self.arrays[self.prefix + name]
        self.require(name, array.ndim == len(shape))
        self.require(name, all(n in (-1, has) for n, has in zip(shape, array.shape, strict=True)))
        self.require(name, array.dtype.kind in kinds or not array.size)
        return array.astype(dtype)
