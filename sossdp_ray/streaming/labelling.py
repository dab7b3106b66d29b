"""Have the workers write each row's cluster, as a folder of Parquet files."""

import posixpath
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import fs, parquet

from sossdp_ray.problem.arrays import Floats
from sossdp_ray.streaming.assignment import assigned
from sossdp_ray.streaming.reader import Piece, Reader
from sossdp_ray.streaming.rows import Rows
from sossdp_ray.system import places
from sossdp_ray.system.folders import OBJECT_STORES

SCHEMA = pa.schema([("row", pa.int64()), ("cluster", pa.int32())], metadata={"version": "1"})
PREFIX = "part-"


def write_labels(rows: Rows, centres: Floats, place: str) -> None:
    """Replace the parts in this folder. A row that was dropped has no line. Raises `OSError`."""
    local = places.local_path(place)
    system, folder = (
        (fs.LocalFileSystem(), str(Path(local).resolve())) if local else places.open_uri(place)
    )
    with places.storage_errors():
        if system.type_name not in OBJECT_STORES:
            system.create_dir(folder)
        for path in _parts_in(system, folder):
            system.delete_file(path)
        written = set(
            rows.by_piece("labels", partial(_write, rows.reader, centres, system, folder))
        )
        if written != _parts_in(system, folder):
            raise OSError("the workers wrote to disks of their own: name a folder that all share")


def _parts_in(system: Any, folder: str) -> set[str]:
    found = system.get_file_info(fs.FileSelector(folder, allow_not_found=True))
    return {info.path for info in found if info.base_name.startswith(PREFIX)}


def _write(reader: Reader, centres: Floats, system: Any, folder: str, piece: Piece) -> str:
    path = posixpath.join(folder, f"{PREFIX}{piece.first:015d}.parquet")
    encodings = {"use_dictionary": ["cluster"], "column_encoding": {"row": "DELTA_BINARY_PACKED"}}
    with parquet.ParquetWriter(path, SCHEMA, filesystem=system, **encodings) as writer:
        for block in reader.blocks(piece):
            labels = assigned(block.points, centres)[0]
            writer.write_table(pa.table([block.positions, labels], schema=SCHEMA))
    return path
