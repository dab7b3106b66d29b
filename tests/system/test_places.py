"""Paths and URIs, their secrets, and stores that differ from S3."""

import io
from unittest import mock

import pyarrow as pa
import pytest
from pyarrow import fs

from sossdp_ray import solve, verify
from sossdp_ray.system import folders, places, publishing


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("s3://user:SECRET@bucket/a.csv: no", "s3://***@bucket/a.csv: no"),
        ("'s3://user:SE/CR@ET@bucket/a'", "'s3://***@bucket/a'"),
        ("abfs://box@host/a.csv?sv=1&sig=SECRET: no", "abfs://box@host/a.csv?***: no"),
        ("in 'https://host/a b?sig=SECRET' (why?)", "in 'https://host/a b?***' (why?)"),
        ("s3://a/b?k=SECRET:1 and gs://c/d?k=SECRET", "s3://a/b?*** and gs://c/d?***"),
        ("file:///home/me@work/a.csv", "file:///home/me@work/a.csv"),
        ("what? a:b@c", "what? a:b@c"),
    ],
)
def test_secrets_are_hidden_and_nothing_else(text, shown):
    assert places.without_secrets(text) == shown


@pytest.mark.parametrize(
    "folder",
    ["out", "/a/b?c", "s3://bucket", "s3://k:s@bucket/a/?region=x/y", "file:///", "gs://b/a"],
)
def test_a_name_that_is_joined_to_a_folder_splits_off_again(folder):
    place = places.join(folder, "a b#1.csv")
    parent, name = places.split(place)
    assert name == "a b#1.csv" and places.join(parent, name) == place


def store(tmp_path, kind, **failing):
    """A folder on disk that passes for a store of this kind, in which some methods fail."""
    (tmp_path / "bucket").mkdir()
    real = fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem())
    system = mock.Mock(wraps=real, type_name=kind)
    for name, error in failing.items():
        getattr(system, name).side_effect = error
    return mock.patch.object(places, "open_uri", lambda uri: (system, uri.partition("://")[2]))


@pytest.mark.parametrize("kind", ["s3", "gcs", "abfs"])
def test_a_mistyped_bucket_is_not_created(tmp_path, kind):
    with store(tmp_path, kind), pytest.raises(ValueError, match="cannot be used as a folder"):
        folders.open_folder("checkpoint", f"{kind}://buckt")
    assert [path.name for path in tmp_path.iterdir()] == ["bucket"]


def test_a_store_that_cannot_rename_copies(tmp_path):
    with store(tmp_path, "abfs", move=pa.ArrowNotImplementedError("no hierarchical namespace")):
        folders.open_folder("checkpoint", "abfs://bucket").write("a", b"whole")
    assert {path.name: path.read_bytes() for path in tmp_path.glob("bucket/*")} == {"a": b"whole"}


def test_any_failure_of_a_store_is_an_os_error(tmp_path):
    with store(tmp_path, "abfs", move=pa.ArrowInvalid("no")), pytest.raises(OSError, match="no"):
        folders.RemoteFolder("abfs://bucket").upload("a", io.BytesIO())


def test_credentials_need_not_allow_deleting(tmp_path):
    with store(tmp_path, "s3", delete_file=OSError("ACCESS_DENIED")):
        result = solve([0, 1, 5], 2, checkpoint="s3://bucket", certificate="s3://bucket/proof")
        assert solve([0, 1, 5], 2, checkpoint="s3://bucket").lower_bound == result.lower_bound > 0
    assert verify(tmp_path / "bucket/proof", [0, 1, 5]).objective == 0.5


def test_an_upload_that_fails_half_way_leaves_no_marker(tmp_path):
    def publish(text):
        with publishing.publishing_folder("s3://bucket", [], marker="done") as scratch:
            for name in ("done", "a", "z"):
                (scratch / name).write_text(text)

    upload = folders.RemoteFolder.upload

    def failing(folder, name, source):
        if name == "z":
            raise OSError("full")
        upload(folder, name, source)

    with store(tmp_path, "s3"):
        publish("old")
        with mock.patch.object(folders.RemoteFolder, "upload", failing), pytest.raises(OSError):
            publish("new")
    assert {path.name for path in tmp_path.glob("bucket/*")} == {"a", "z"}
