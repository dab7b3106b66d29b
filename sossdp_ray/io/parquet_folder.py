"""A folder of Parquet files, as one table."""

import contextlib
import posixpath
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from sossdp_ray.io.binary import from_arrow
from sossdp_ray.io.source import check_cells
from sossdp_ray.io.table import Table
from sossdp_ray.system import places

# The folders of these formats keep Parquet files with rows that have since been deleted.
TABLE_FORMATS = {"_delta_log": "Delta Lake", ".hoodie": "Apache Hudi"}


def read_parquet_folder(place: str) -> Table:
    """Its columns are those of all the files, each in a type that holds the values of every one."""
    from pyarrow import dataset, fs

    if places.is_uri(place):
        system, path = places.open_uri(place)
    else:
        system = fs.LocalFileSystem()
        path = str(Path(place).resolve())
    open_files = partial(
        dataset.dataset, path, format="parquet", partitioning="hive", filesystem=system
    )
    try:
        refuse_table_formats(system, path)
        files = open_files()
        stored = _common_schema(files)
        partitions = [field for field in files.schema if field.name not in stored.names]
        schema = pa.schema([*stored, *partitions], stored.metadata)
        check_cells(files.count_rows(), len(schema))
        table = from_arrow(open_files(schema=schema).to_table())
    except MemoryError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise ValueError(f"it is a folder, but not one of Parquet files ({error})") from error
    for column in range(len(stored), len(schema)):
        table.set_aside[column] = "a partition"
    return table


def refuse_table_formats(system: Any, path: str) -> None:
    """Such a table may be this folder, lie inside it, or have it as one of its partitions."""
    from pyarrow import fs

    names = {info.base_name for info in system.get_file_info(fs.FileSelector(path, recursive=True))}
    while "=" in posixpath.basename(path):
        path = posixpath.dirname(path)
        with contextlib.suppress(OSError):  # the credentials may reach only the partition
            names |= {info.base_name for info in system.get_file_info(fs.FileSelector(path))}
    for marker, kind in TABLE_FORMATS.items():
        if marker in names:
            raise ValueError(
                f"it holds a table of {kind} (there is a folder {marker}), whose files may keep "
                "deleted rows: export its present rows as plain Parquet"
            )


def _common_schema(files: Any) -> Any:
    common = None
    for part in files.get_fragments():
        schemas = [part.physical_schema] if common is None else [common, part.physical_schema]
        try:
            common = pa.unify_schemas(schemas, promote_options="permissive")
        except (pa.ArrowInvalid, pa.ArrowTypeError) as error:
            name = posixpath.basename(part.path)
            raise ValueError(f"its file {name!r} does not fit those before it ({error})") from error
    return pa.schema([]) if common is None else common
