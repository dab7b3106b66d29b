"""Write the certificate of a streamed solve, and give the checker its passes over the data."""

import io
import os
import zipfile
from contextlib import ExitStack
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np

from sossdp_ray.certificate import FORMAT, VERSION
from sossdp_ray.certificate.checking import Verification, opened
from sossdp_ray.certificate.errors import require
from sossdp_ray.certificate.streamed import check_streamed
from sossdp_ray.problem.settings import Settings
from sossdp_ray.search.session import Session
from sossdp_ray.streaming.opening import open_rows, pieces_of
from sossdp_ray.streaming.reader import Reader
from sossdp_ray.streaming.state import StreamState
from sossdp_ray.streaming.store import Store, lattice_name, shard_name
from sossdp_ray.streaming.survey import Survey
from sossdp_ray.system import archive
from sossdp_ray.system.publishing import publishing_file


def write_certificate(
    place: str, state: StreamState, reader: Reader, rows: int, digest: int, store: Store
) -> None:
    assert state.centres is not None
    manifest = {
        "format": FORMAT,
        "version": VERSION,
        "rows": rows,
        "columns": reader.d,
        "points": f"{digest:016x}",
        "streamed": asdict(reader),
        "k": state.k,
        "method": "lattice" if state.method == "lattice" else "shards",
    }
    arrays = {"centers": state.centres, "shard_count": np.array([1]), "witnessed": np.empty(0, int)}
    with publishing_file(place) as file, archive.create(file) as zipped:
        if dealing := state.strongest_dealing:
            arrays["shard_count"] = np.array([dealing.count])
            arrays["witnessed"] = np.flatnonzero(dealing.bounds)
            for shard in arrays["witnessed"].tolist():
                proof = store.folder.read(shard_name(dealing.count, shard))
                zipped.writestr(f"parts/{shard}.zip", proof, zipfile.ZIP_STORED)
        elif state.lattice_bound:
            with np.load(
                io.BytesIO(store.folder.read(lattice_name(state.lattice_exponent)))
            ) as own:
                zipped.writestr("parts/0.zip", own["proof"].tobytes(), zipfile.ZIP_STORED)
                arrays |= {
                    name: own[name] for name in ("step_exponent", "corners", "corner_weights")
                }
        archive.write(zipped, arrays, manifest)


def verify_streamed(certificate: str | os.PathLike[str], source: Any) -> Verification:
    """The passes run on Ray if this process is connected to one, and else on threads."""
    with opened(certificate) as (_, manifest):
        reader = Reader.from_json(manifest["streamed"])
        stated = manifest["rows"], manifest["points"]
    as_read = replace(reader, origin=None, unit=None, normalize=False)
    with ExitStack() as stack:
        rows = open_rows(pieces_of(source), as_read, Settings(), Session(), stack)
        survey = rows.summed("survey", partial(Survey.of, 1e-12, 0), Survey.total)
        require(
            survey.rows == stated[0], f"it is for {stated[0]} rows, and these are {survey.rows}"
        )
        require(
            f"{survey.digest:016x}" == stated[1], "it is for other data: the rows' hash differs"
        )
        if reader.unit:
            is_centred = np.abs(survey.means - np.array(reader.origin)) <= 1e-6 * survey.deviations
            is_scaled = np.allclose(reader.unit, survey.deviations, rtol=1e-6, atol=0)
            require(is_centred.all() and is_scaled, "its scaling does not standardize the columns")
        rows.reader = reader
        origin = reader.prepared(survey.means[None])[0]
        return replace(check_streamed(certificate, rows, origin), reading=asdict(reader))
