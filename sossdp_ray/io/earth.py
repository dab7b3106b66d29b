"""Places on the Earth, as points in space whose distances are in km.

Distances are measured through the Earth. Up to 500 km that differs from the way over its surface by
less than 0.03%, and it knows no date line or pole.
"""

import math
import re

import numpy as np

from sossdp_ray.problem.arrays import Floats
from sossdp_ray.problem.objectives.medoids import EARTH_RADIUS as RADIUS

GRID = 2.0**-20  # km; coordinates are rounded to this, so that every machine's sines give the same
LATITUDE = re.compile(r"(?i)(^|[\W_])lat(itude)?($|[\W_])")
LONGITUDE = re.compile(r"(?i)(^|[\W_])(lon|lng|long|longitude)($|[\W_])")


def in_space(degrees: Floats) -> Floats:
    """Return n x 3 coordinates for n rows of a latitude and a longitude."""
    latitudes, longitudes = np.radians(degrees).T
    across = np.cos(latitudes)
    units = [across * np.cos(longitudes), across * np.sin(longitudes), np.sin(latitudes)]
    return np.round(np.column_stack(units) * (RADIUS / GRID)) * GRID


def in_degrees(points: Floats) -> Floats:
    """Return the latitude and the longitude of the place above each point."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], axis=-1))


def chord(km: float) -> float:
    """Return the distance through the Earth of two places that are so far apart on its surface."""
    return 2 * RADIUS * math.sin(km / RADIUS / 2) if 0 < km < math.pi * RADIUS else km


def named_columns(names: list[str]) -> tuple[int, int] | None:
    """Return which of the names look like a latitude and a longitude, if both are there."""
    latitudes = [at for at, name in enumerate(names) if LATITUDE.search(name)]
    longitudes = [at for at, name in enumerate(names) if LONGITUDE.search(name)]
    return (latitudes[0], longitudes[0]) if latitudes and longitudes else None
