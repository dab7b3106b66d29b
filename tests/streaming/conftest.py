import pytest

from sossdp_ray.streaming.parameters import params


@pytest.fixture(autouse=True)
def small_parts(monkeypatch):
    """So that a few thousand rows make several pieces, blocks and shards."""
    sizes = {"piece_numbers": 1500, "block_numbers": 900, "sample_rows": 400, "shard_rows": 600}
    for name, size in (sizes | {"shard_rows_per_cluster": 1}).items():
        monkeypatch.setattr(params, name, size)
