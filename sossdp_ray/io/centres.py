"""Read the file of `--fixed-centers`, such as the `centers.csv` of an earlier run."""

from dataclasses import replace

from sossdp_ray.io.dataset import Dataset, about, read_dataset
from sossdp_ray.io.formats import Reading, read_table
from sossdp_ray.problem.arrays import Floats


def read_centres(path: str, data: Dataset) -> Floats:
    """Return the centres, which the file has in the `data`'s own units, as points of that data.

    If the file has all the names of the data's columns, it is read by those. Otherwise its numeric
    columns are taken in their order.
    """
    reading = Reading(totals=False)
    with about(path):
        names = read_table(path, reading, []).names or []
    if set(data.names) <= set(names):
        reading = replace(reading, columns=[names.index(name) + 1 for name in data.names])
    found = read_dataset(path, reading)
    is_misplaced = any(
        name in data.names and data.names[at : at + 1] != [name]
        for at, name in enumerate(found.names)
    )
    if len(found.names) != len(data.names) or (names and is_misplaced):
        with about(path):
            raise ValueError(
                f"it has the columns {', '.join(found.names[:10])}, but the centres need those "
                f"that are clustered: {', '.join(data.names[:10])}"
            )
    return (
        found.points if data.reading.normalize else data.preparation.from_file_units(found.points)
    )
