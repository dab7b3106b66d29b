"""The zip container of checkpoints and certificates."""

import io
import zipfile

import numpy as np
from hypothesis import given
from hypothesis.extra import numpy as drawn

from sossdp_ray.system import archive


@given(
    drawn.arrays(
        drawn.floating_dtypes() | drawn.integer_dtypes() | drawn.boolean_dtypes(),
        drawn.array_shapes(min_side=0, max_side=12),
    )
)
def test_an_array_comes_back_whole_here_and_in_numpy(array):
    packed = archive.pack({"plain": array, "turned": array.T})
    with zipfile.ZipFile(io.BytesIO(packed)) as zipped:
        np.testing.assert_array_equal(archive.read_array(zipped, "plain", 1 << 20), array)
    np.testing.assert_array_equal(np.load(io.BytesIO(packed))["turned"], array.T)


def test_only_arrays_that_shrink_are_deflated():
    rng = np.random.default_rng(0)
    packed = archive.pack({"noise": rng.normal(size=5000), "labels": rng.integers(9, size=5000)})
    with zipfile.ZipFile(io.BytesIO(packed)) as zipped:
        assert zipped.getinfo("noise.npy").compress_type == zipfile.ZIP_STORED
        assert zipped.getinfo("labels.npy").compress_size < 8 * 5000 / 4
