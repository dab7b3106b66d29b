"""From a source and the settings to rows that passes can be made over."""

import os
from contextlib import ExitStack, closing
from typing import Any

from sossdp_ray.engine.choice import open_runner
from sossdp_ray.problem.settings import Settings, refusal
from sossdp_ray.search.session import Session
from sossdp_ray.streaming.files import file_pieces
from sossdp_ray.streaming.reader import Piece, Reader
from sossdp_ray.streaming.rows import Rows


def pieces_of(source: Any) -> list[Piece]:
    """Return those of a `ray.data.Dataset`, or of the Parquet files at a path or URI."""
    pieces: list[Piece]
    if isinstance(source, str | os.PathLike):
        pieces = [*file_pieces(os.fspath(source))]
    elif hasattr(source, "map_batches") and hasattr(source, "materialize"):
        from sossdp_ray.engine.ray_data import stored_pieces

        pieces = [*stored_pieces(source)]
    else:
        raise refusal("source", source, "a ray.data.Dataset, or the path or URI of Parquet files")
    if not pieces:
        raise ValueError("it is empty: it has no rows of data")
    return pieces


def open_rows(
    pieces: list[Piece], reader: Reader, settings: Settings, session: Session, stack: ExitStack
) -> Rows:
    """The `stack` closes the engine. A stop before it is ready raises `StoppedError`."""
    return Rows(pieces, reader, stack.enter_context(closing(open_runner(settings, session, stack))))
