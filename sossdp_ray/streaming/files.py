"""Parquet files, local or by URI, as pieces that a task can read on its own."""

import posixpath
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import fs, parquet

from sossdp_ray.io.parquet_folder import refuse_table_formats
from sossdp_ray.streaming.parameters import params
from sossdp_ray.system import places

READ_BYTES = 1 << 22  # at once, so that a huge row group is never held whole
FOOTERS_AT_ONCE = 16  # so that a store's delays overlap


@dataclass(frozen=True)
class FilePiece:
    """Some row groups of one file."""

    system: Any
    path: str
    name: str
    row_groups: range
    row_in_file: int  # of its first row
    first: int  # that row's position among the rows of all the files
    rows: int

    def batches(self, columns: list[str] | None, rows: int) -> Iterator[Any]:
        with self.system.open_input_file(self.path) as file:
            opened = parquet.ParquetFile(file, buffer_size=READ_BYTES, pre_buffer=False)
            yield from opened.iter_batches(rows, self.row_groups, columns, use_threads=False)


def file_pieces(place: str) -> list[FilePiece]:
    """Return those of a file, or of a folder's files in the order of their paths."""
    try:
        system, paths = _listed(place)
        with ThreadPoolExecutor(FOOTERS_AT_ONCE) as pool:
            sizes = list(pool.map(partial(_row_group_sizes, system), paths.items()))
    except (pa.ArrowException, OSError) as error:
        raise ValueError(places.without_secrets(f"it cannot be read: {error}")) from None
    pieces = []
    first = 0
    for (name, path), groups in zip(paths.items(), sizes, strict=True):
        row_in_file = 0
        for run in _runs(groups):
            rows = sum(groups[group].rows for group in run)
            if rows:
                pieces.append(FilePiece(system, path, name, run, row_in_file, first, rows))
            row_in_file += rows
            first += rows
    return pieces


@dataclass(frozen=True)
class _RowGroup:
    rows: int
    numbers: int


def _listed(place: str) -> tuple[Any, dict[str, str]]:
    """Return the filesystem, and the paths by name. As Arrow does, it skips names like _SUCCESS."""
    if places.is_uri(place):
        system, root = places.open_uri(place)
    else:
        system = fs.LocalFileSystem()
        root = str(Path(place).resolve())
    if system.get_file_info(root).type != fs.FileType.Directory:
        return system, {posixpath.basename(root): root}
    refuse_table_formats(system, root)
    found = system.get_file_info(fs.FileSelector(root, recursive=True))
    paths = sorted(info.path for info in found if info.is_file and info.size)
    named = {posixpath.relpath(path, root): path for path in paths}
    return system, {name: path for name, path in named.items() if not _is_hidden(name)}


def _is_hidden(name: str) -> bool:
    return any(part.startswith((".", "_")) for part in name.split("/"))


def _row_group_sizes(system: Any, named: tuple[str, str]) -> list[_RowGroup]:
    name, path = named
    with system.open_input_file(path) as file:
        try:
            metadata = parquet.read_metadata(file)
        except (pa.ArrowException, OSError) as error:
            raise ValueError(f"the file {name!r} is not Parquet, or is damaged ({error})") from None
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    return [
        _RowGroup(group.num_rows, sum(group.column(c).num_values for c in range(group.num_columns)))
        for group in groups
    ]


def _runs(groups: list[_RowGroup]) -> Iterator[range]:
    """Yield runs of row groups that are each about one task's work."""
    start = numbers = 0
    for end, group in enumerate(groups, 1):
        numbers += group.numbers
        if numbers >= params.piece_numbers or end == len(groups):
            yield range(start, end)
            start = end
            numbers = 0
