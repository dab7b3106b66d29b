"""The only way from a certificate's bytes to the checker's numbers: each with its stated range.

docs/certificates.md lists the ranges, and shows that within them nothing overflows and that
underflow is harmless. `trapping` is the second line of defence.
"""

import io
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sossdp_ray.certificate.errors import UnsoundError, require
from sossdp_ray.system import archive

Array = NDArray[Any]
Shape = tuple[int, ...]  # -1 stands for any length

EPS = 2.0**-52
LEAF_ARRAYS = 16  # the most in one leaf


@dataclass(frozen=True)
class Range:
    """From `low` to `high`, both included, and the one value `also`."""

    low: float
    high: float
    also: float | None = None

    @classmethod
    def within(cls, size: float) -> "Range":
        return cls(-size, size)

    def check(self, name: str, values: Array | float) -> None:
        numbers = np.asarray(values)
        require(not np.isnan(numbers).any(), f"{name} holds NaN")
        is_inside = (self.low <= numbers) & (numbers <= self.high)
        if self.also is not None:
            is_inside |= numbers == self.also
        if not is_inside.all():
            value = numbers.flat[is_inside.argmin()]
            raise UnsoundError(f"{name} holds {value:.3g}, outside {self.low:g} to {self.high:g}")


@contextmanager
def trapping() -> Iterator[None]:
    """Make overflow, division by 0 and invalid operations faults. Each thread needs its own."""
    try:
        with np.errstate(all="raise", under="ignore"):
            yield
    except (FloatingPointError, OverflowError, ZeroDivisionError) as error:
        raise UnsoundError(f"its arithmetic leaves the range of float64: {error}") from error


class Arrays:
    """The arrays of a certificate, or of one of its leaves, each of at most `limit` bytes."""

    def __init__(self, zipped: zipfile.ZipFile, limit: int) -> None:
        self._zipped = zipped
        self._limit = limit

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._zipped.NameToInfo

    def __len__(self) -> int:
        return len(self._zipped.NameToInfo)

    def up_to(self, limit: int) -> "Arrays":
        """The same arrays, with room for `limit` more bytes."""
        return Arrays(self._zipped, self._limit + limit)

    def indices(self, name: str, shape: Shape, low: int, end: int) -> Array:
        """Whole numbers in `range(low, end)`, as int64."""
        array = self._read(name, shape, "iu")
        is_inside = not array.size or (low <= int(array.min()) and int(array.max()) < end)
        require(is_inside, f"{name} has a number out of range")
        return array.astype(np.int64)

    def reals(self, name: str, shape: Shape, allowed: Range) -> Array:
        """Numbers in the `allowed` range, as float64."""
        with np.errstate(invalid="ignore"):  # a signalling NaN, which `check` names
            array = self._read(name, shape, "f").astype(np.float64)
            allowed.check(name, array)
        return array

    def octets(self, name: str) -> bytes:
        array = self._read(name, (-1,), "u")
        require(array.dtype.itemsize == 1, f"{name} has the wrong type or shape")
        return array.tobytes()

    @contextmanager
    def leaf(self, number: int, limit: int) -> Iterator["Arrays"]:
        """A leaf's arrays. A fault in the block is reported with the leaf's number."""
        name = f"leaves/{number}.npz"
        try:
            require(name in self._zipped.NameToInfo, "it is missing")
            packed = archive.read_bytes(self._zipped, name, 2 * limit)
            with trapping(), zipfile.ZipFile(io.BytesIO(packed)) as inner:
                leaf = Arrays(inner, limit)
                require(len(leaf) <= LEAF_ARRAYS, "it has too many arrays")
                yield leaf
        except UnsoundError as error:
            raise UnsoundError(f"leaf {number}: {error}") from None

    def _read(self, name: str, shape: Shape, kinds: str) -> Array:
        array = archive.read_array(self._zipped, name, self._limit)
        has_type = array.dtype.kind in kinds and array.dtype.itemsize <= 8
        has_shape = array.ndim == len(shape) and all(
            wanted in (-1, length) for wanted, length in zip(shape, array.shape, strict=True)
        )
        require(has_type and has_shape, f"{name} has the wrong type or shape")
        return array
