"""Certificates as nested dictionaries of arrays, read and written with none of our code."""

import io
import json
import zipfile
import zlib

import numpy as np
import pytest


def unpacked(source):
    with zipfile.ZipFile(source) as zipped:
        members = {name: zipped.read(name) for name in zipped.namelist()}
    readers = {"npy": np.load, "npz": unpacked, "json": json.load}
    return {
        name: readers[name.rpartition(".")[2]](io.BytesIO(data)) for name, data in members.items()
    }


def packed(parts):
    whole = io.BytesIO()
    with zipfile.ZipFile(whole, "w") as zipped:
        for name, part in parts.items():
            with zipped.open(name, "w") as member:
                if isinstance(part, np.ndarray):
                    np.save(member, np.asarray(part, order="C"))
                else:
                    member.write(
                        packed(part) if name.endswith("npz") else json.dumps(part).encode()
                    )
    return whole.getvalue()


def replaced(data, name, content):
    """The zip `data` with other bytes for one member."""
    whole = io.BytesIO()
    with (
        zipfile.ZipFile(io.BytesIO(data)) as old,
        zipfile.ZipFile(whole, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as new,
    ):
        for entry in old.namelist():
            new.writestr(entry, content if entry == name else old.read(entry))
    return whole.getvalue()


def leaves(parts):
    return [part for name, part in parts.items() if name.startswith("leaves/")]


def streams(cells):
    """The arrays of a price bound's leaf that hold this tree of cells."""
    data = zlib.compress(bytes(map(int, cells)))
    return {"streams.npy": np.frombuffer(data, np.uint8), "stream_sizes.npy": np.array([len(data)])}


def agree(checked, result):
    assert checked.objective == pytest.approx(result.objective, rel=1e-9, abs=0)
    assert checked.lower_bound == pytest.approx(result.lower_bound, rel=1e-6, abs=0)
    assert checked.gap == pytest.approx(result.gap, abs=1e-6)


def mangled(parts, rng):
    """Put something of another type, shape or size in place of one array or manifest entry."""
    holder = rng.choice(
        [parts, parts, parts["manifest.json"], *list(filter(None, leaves(parts)))[:1]]
    )
    name = rng.choice(sorted(name for name in holder if not name.endswith(("json", "npz"))))
    if not isinstance(old := holder[name], np.ndarray):
        odd = [None, -1, 0, 2**70, 1.5, "", "tree", [], [[1]], {}, {"columns": 1}, {"x": 1}, True]
        holder[name] = odd[rng.integers(len(odd))]
        return parts
    with np.errstate(all="ignore"):
        spoilt = old.astype(float if old.dtype.kind == "f" else np.int64)
        if old.size:
            odd = [np.nan, np.inf, -1e300, 1e300, 1e-320] if old.dtype.kind == "f" else [2**62]
            spoilt.flat[rng.integers(old.size)] = rng.choice([-7, -1, 0, 1, 99, *odd])
        kind = rng.choice(["?", "u1", "i8", "f2", "f8", "g"])
        others = [old.astype(kind), old[1:], old[None], old.ravel(), old[:0], np.array(3)]
    holder[name] = spoilt if rng.random() < 0.5 else others[rng.integers(len(others))]
    if rng.random() < 0.05:
        del holder[name]
    return parts
