"""`verify` says which problem was proved."""

import json

import numpy as np
import pytest

from sossdp_ray import solve, verify

ROWS = "a,b,w\n0,5,1\n1,7,0\n?,2,1\n10,1,2\n12,3,1\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "rows.csv").write_text(ROWS)
    (tmp_path / "links").write_text("ML 0 1\nCL 1 4\n")
    return tmp_path


def certify(cli, *options):
    cli("solve", "rows.csv", "-k", 2, "--drop-missing", "--certificate", "proof", *options)


def test_columns_rows_and_weights_are_named(cli):
    certify(cli, "--columns", "a", "--weights", "w")
    out = cli("verify", "proof", "rows.csv")[1]
    assert "rows         4 of 5, from line 2; 1 left out; the names come from a header" in out
    assert "weights      from column 3 ('w'); 1 are 0" in out
    assert "using column 1 ('a'); skipped 2 ('b')" in out
    fields = json.loads(cli("verify", "proof", "rows.csv", "--json")[1])
    assert (fields["columns"], fields["rows_left_out"], fields["zero_weights"]) == (["a"], 1, 1)


def test_weights_that_the_file_lacks_are_called_so(cli):
    np.savetxt("points", [0.5, 1, 5, 6])
    solve([0.5, 1, 5, 6], 2, weights=[1, 0, 0, 1], certificate="proof")
    assert (
        "the certificate's own, not from the file; 2 are 0" in cli("verify", "proof", "points")[1]
    )


def test_an_array_has_no_reading(cli):
    certify(cli, "--columns", "a", "--constraints", "links")
    checked = verify("proof", [0, 1, 10, 12])
    assert checked.reading is None and verify("proof", "rows.csv").reading["columns"] == [1]
    assert checked.labels.tolist() == [0, 0, 1, 1]
    assert (checked.must_link.tolist(), checked.cannot_link.tolist()) == ([[0, 1]], [[1, 3]])


@pytest.mark.parametrize(
    ("option", "text", "status"),
    [
        ("--constraints", "CL 4 0\nML 1 0\n", 0),
        ("--constraints", "ML 0 1\n", 1),
        ("--constraints", "CL 1 4\n", 1),
        ("--constraints", "ML 0 1\nCL 1 4\nML 3 4\n", 1),
        ("--labels", "b\nb\nc\na\na\n", 0),
        ("--labels", "0\n1\n1\n1\n1\n", 1),
    ],
)
def test_constraints_and_labels_must_be_the_certified_ones(cli, folder, option, text, status):
    certify(cli, "--constraints", "links")
    (folder / "given").write_text(text)
    found, _, err = cli("verify", "proof", "rows.csv", option, "given")
    assert (found, "are not those of given" in err) == (status, bool(status))
