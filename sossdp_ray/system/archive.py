"""The container of checkpoints and certificates: a zip of JSON and .npy members, with no pickle."""

import io
import json
import math
import tokenize
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

Arrays = Mapping[str, NDArray[Any]]

MANIFEST = "manifest.json"
MAX_MANIFEST_BYTES = 1 << 22
SAMPLE = 256  # numbers


class DamagedError(ValueError):
    """The bytes are not a whole archive."""


@contextmanager
def reading(*passing: type[Exception]) -> Iterator[None]:
    """Report each way in which a zip or its members can be broken as a `DamagedError`."""
    try:
        yield
    except passing:
        raise
    except DamagedError:
        raise
    except KeyError as error:
        raise DamagedError(f"a part is missing: {error.args[0]}") from error
    except (
        zipfile.BadZipFile,
        zlib.error,
        tokenize.TokenError,
        ArithmeticError,
        AttributeError,
        EOFError,
        IndexError,
        OSError,
        RuntimeError,
        SyntaxError,
        TypeError,
        ValueError,
    ) as error:
        raise DamagedError(str(error) or type(error).__name__) from error


def create(file: IO[bytes]) -> zipfile.ZipFile:
    return zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1)


def _shrinks(array: NDArray[Any]) -> bool:
    """Whether a sample deflates by a third. Most floats do not, and are the slowest to try."""
    middle = array.size // 2
    sample = array.flat[middle : middle + SAMPLE].tobytes()
    return 3 * len(zlib.compress(sample, 1)) < 2 * len(sample)


def write(archive: zipfile.ZipFile, arrays: Arrays, manifest: object = None) -> None:
    if manifest is not None:
        archive.writestr(MANIFEST, json.dumps(manifest, indent=1, allow_nan=False))
    for name, array in arrays.items():
        entry = f"{name}.npy" if _shrinks(array) else zipfile.ZipInfo(f"{name}.npy")  # stored
        with archive.open(entry, "w", force_zip64=True) as member:
            np.lib.format.write_array(member, np.ascontiguousarray(array), (1, 0), False)


def pack(arrays: Arrays, manifest: object = None) -> bytes:
    buffer = io.BytesIO()
    with create(buffer) as archive:
        write(archive, arrays, manifest)
    return buffer.getvalue()


def read_bytes(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    """A member, refused before it is unpacked if it claims more than `limit` bytes."""
    info = archive.getinfo(name)
    if info.file_size > limit:
        raise DamagedError(f"{name} claims {info.file_size:,} bytes; at most {limit:,} make sense")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise DamagedError(f"{name} is compressed in an unknown way")
    with archive.open(info) as member:
        return member.read(info.file_size + 1)


def read_array(archive: zipfile.ZipFile, name: str, limit: int) -> NDArray[Any]:
    """A read-only array of numbers, whose header must agree with its size."""
    data = read_bytes(archive, f"{name}.npy", limit)
    buffer = io.BytesIO(data)
    if np.lib.format.read_magic(buffer) != (1, 0):
        raise DamagedError(f"{name} is not a version 1.0 .npy array")
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(buffer)
    size = math.prod(shape) * dtype.itemsize
    if dtype.kind not in "biuf" or by_column or size != len(data) - buffer.tell():
        raise DamagedError(f"{name} does not hold the numbers that its header announces")
    return np.frombuffer(data, dtype, offset=buffer.tell()).reshape(shape)


def read_manifest(archive: zipfile.ZipFile, kind: str, newest: int) -> dict[str, Any]:
    """The manifest, which must name the format `kind` and a version up to `newest`."""
    named = MANIFEST in archive.namelist()
    manifest = json.loads(read_bytes(archive, MANIFEST, MAX_MANIFEST_BYTES)) if named else None
    if not isinstance(manifest, dict) or manifest.get("format") != kind:
        raise DamagedError(f"it is truncated, or not a {kind}")
    version = manifest.get("version")
    if type(version) is not int or version < 1:
        raise DamagedError(f"its version is {version!r}")
    if version > newest:
        raise DamagedError(
            f"it has format version {version}, and this release reads up to {newest}: "
            "upgrade sossdp-ray"
        )
    return manifest
