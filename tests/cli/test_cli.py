import csv
import json
import os
import pty
import signal
import subprocess
import sys
import threading

import numpy as np
import pytest
from pyarrow import parquet
from sklearn import metrics

from sossdp_ray import verify
from sossdp_ray.io import outputs
from sossdp_ray.system.signals import STOP_SIGNALS, stopping_on
from tests import oracle

COMMAND = [sys.executable, "-m", "sossdp_ray"]
ROWS = 'name,x,w\n=cmd|calc,0,1\n<b>,1,3\n"a,b",?,1\n@x,-10,1\n-y,-12,1\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, iris):
    monkeypatch.chdir(tmp_path)
    np.savetxt("iris.txt", iris, "%g", header="150 4", comments="")
    (tmp_path / "rows.csv").write_text(ROWS)
    return tmp_path


def table(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_the_summary_and_the_progress(cli):
    status, out, err = cli("solve", "iris.txt", "-k", 3)
    assert status == 0
    assert "status       optimal\nobjective    78.8514\n" in out
    assert "using columns 1-4" in err
    assert all(word in err.splitlines()[-1] for word in ("upper", "lower", "gap", "nodes", " s"))


@pytest.mark.slow
def test_json_from_standard_input_with_k_in_the_file():
    text = "4 1 2\n0\n1\n10\n12\n"
    fields = json.loads(
        subprocess.run(
            [*COMMAND, "solve", "-", "--json"],
            input=text,
            capture_output=True,
            text=True,
            check=True,
        ).stdout
    )
    expected = {
        "status": "optimal",
        "labels": [0, 0, 1, 1],
        "centers": [[0.5], [11]],
        "objective": 2.5,
        "n": 4,
        "d": 1,
        "k": 2,
    }
    assert expected.items() <= fields.items()
    assert {"lower_bound", "gap", "nodes", "seconds"} < fields.keys()


def test_out_lines_up_with_the_input_and_keeps_text_as_text(cli, folder):
    options = [
        "--weights",
        "w",
        "--drop-missing",
        "--standardize",
        "--certificate",
        "proof",
        "--out",
        "out",
        "--json",
    ]
    status, out, _ = cli("solve", "rows.csv", "-k", 2, *options)
    assert status == 0
    assert table("out/clusters.csv") == [
        ["name", "x", "w", "cluster"],
        ["'=cmd|calc", "0", "1", "0"],
        ["<b>", "1", "3", "0"],
        ["a,b", "?", "1", ""],
        ["'@x", "-10", "1", "1"],
        ["'-y", "-12", "1", "1"],
    ]
    assert [float(row[1]) for row in table("out/centers.csv")[1:]] == pytest.approx([0.75, -11])
    assert json.loads((folder / "out/result.json").read_text()) == json.loads(out)
    assert json.loads(out)["labels"] == [0, 0, None, 1, 1]
    assert len(list((folder / "out").iterdir())) == 6

    checked = json.loads(cli("verify", "proof", "rows.csv", "--json")[1])
    assert checked["lower_bound"] == pytest.approx(json.loads(out)["lower_bound"])
    for old, new, fault in (("-12", "-13", "other data"), (",1,3", ",1,4", "other data")):
        (folder / "rows.csv").write_text(ROWS.replace(old, new))
        status, _, err = cli("verify", "proof", "rows.csv")
        assert status == 1 and fault in err


def test_the_node_log_describes_the_tree(cli):
    cli("solve", "iris.txt", "-k", 3, "--no-cuts", "--node-limit", 3, "--out", "out")
    root, together, apart = parquet.read_table("out/nodes.parquet").to_pylist()
    assert [node["parent"] for node in (root, together, apart)] == [-1, 0, 0]
    assert (together["size"], apart["size"]) == (root["size"] - 1, root["size"])
    assert 0 <= root["branch_i"] < root["branch_j"] < 150
    assert root["rounds"] > 0 and root["seconds"] > 0 and root["lower_bound"] < root["upper_bound"]


@pytest.mark.parametrize(
    "options", [["--out", "out"], ["--certificate", "out/../out/clusters.csv"]]
)
def test_the_input_is_never_replaced(cli, folder, options):
    (folder / "out").mkdir()
    (folder / "out/clusters.csv").write_text("5\n2\n9\n")
    status, _, err = cli("solve", "out/clusters.csv", "-k", 2, *options)
    assert status == 2 and "would replace an input" in err
    assert (folder / "out/clusters.csv").read_text() == "5\n2\n9\n"


def test_a_failed_write_keeps_the_old_file_and_prints_the_result(cli, folder, monkeypatch):
    cli("solve", "iris.txt", "-k", 2, "--out", "out")
    before = {path: path.read_bytes() for path in (folder / "out").iterdir()}

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("os.fsync", full)
    status, out, err = cli("solve", "iris.txt", "-k", 3, "--out", "out")
    assert status == 2 and "78.8514" in out and "No space left" in err
    assert {path: path.read_bytes() for path in (folder / "out").iterdir()} == before


def test_constraints_and_infeasibility(cli, folder):
    (folder / "links").write_bytes("# known\r\nML 0 100\r\ncl,0,1\r\n".encode("utf-16"))
    labels = json.loads(cli("solve", "iris.txt", "-k", 2, "--constraints", "links", "--json")[1])[
        "labels"
    ]
    assert labels[100] == labels[0] != labels[1]
    status, out, _ = cli(
        "solve", "iris.txt", "-k", 1, "--constraints", "links", "--json", "--out", "out"
    )
    assert (status, json.loads(out)["status"], json.loads(out)["objective"]) == (
        1,
        "infeasible",
        None,
    )


@pytest.mark.parametrize(
    "text",
    [
        "".join(f"{row // 50}\n" for row in range(150)),
        "species\n" + "a\n" * 50 + "b\n" * 50 + "c\n" * 50,
        ",0\n" + "".join(f"{row},{row // 50}.0\n" for row in range(150)),
        "Found in May\n\ncluster\n" + "".join(f"{row // 50}\n" for row in range(150)),
        json.dumps({"labels": [row // 50 for row in range(150)]}),
    ],
    ids=["numbers", "names", "pandas", "title", "JSON"],
)
def test_initial_labels_are_judged(cli, folder, text):
    (folder / "labels").write_text(text)
    out = cli("solve", "iris.txt", "--initial-labels", "labels")[1]
    assert (
        "cost 89.2974, and no clustering is more than 12% better than they are. This one is "
        "11.7% better." in out
    )


def test_an_earlier_output_serves_as_initial_labels(cli):
    cli("solve", "iris.txt", "-k", 3, "--out", "out")
    assert (
        "No better one"
        in cli("solve", "iris.txt", "-k", 3, "--initial-labels", "out/clusters.csv")[1]
    )


def test_the_original_config_file(cli, folder):
    (folder / "config.txt").write_text(
        "BRANCH_AND_BOUND_TOL = 1e-5\n# a comment\nBRANCH_AND_BOUND_PARALLEL = "
        "1\nBRANCH_AND_BOUND_MAX_NODES = 4\n"
        "BRANCH_AND_BOUND_VISITING_STRATEGY = 1\nSDP_SOLVER_MAX_CP_ITER_ROOT = "
        "0\nSDP_SOLVER_FOLDER = /opt/x\nKMEANS_N_START = 5\n"
    )
    _, out, err = cli(
        "solve", "iris.txt", "-k", 3, "--config", "config.txt", "--out", "out", "--json"
    )
    assert (json.loads(out)["status"], json.loads(out)["nodes"]) == ("node_limit", 4)
    assert parquet.read_table("out/nodes.parquet")["depth"].to_pylist() == [0, 1, 2, 3]
    assert "ignored: SDP_SOLVER_FOLDER\n" in err
    assert (
        json.loads(
            cli(
                "solve", "iris.txt", "-k", 3, "--config", "config.txt", "--node-limit", 1, "--json"
            )[1]
        )["nodes"]
        == 1
    )


@pytest.mark.slow
def test_sweep(cli, folder, iris):
    status, out, _ = cli(
        "sweep",
        "iris.txt",
        "-k",
        "1:4",
        "--json",
        "--out",
        "out",
        "--certificate",
        "p.zip",
        "--checkpoint",
        "saved",
    )
    results = json.loads(out)
    assert status == 0
    assert [result["objective"] for result in results] == pytest.approx(
        [681.3706, 152.348, 78.8514, 57.2285], rel=1e-5
    )
    assert results[0]["silhouette"] is None
    for name in ("silhouette", "calinski_harabasz", "davies_bouldin"):
        assert results[2][name] == pytest.approx(
            getattr(metrics, f"{name}_score")(iris, results[2]["labels"])
        )
    assert [row[0] for row in table("out/sweep.csv")] == ["k", "1", "2", "3", "4"]
    assert (folder / "out/k3/clusters.csv").exists() and (
        folder / "saved/k3/checkpoint.zip"
    ).exists()
    assert "k=3" in cli("verify", "p-k3.zip", "iris.txt")[1]
    assert (
        "Silhouette suggests k=2.\nCalinski-Harabasz suggests k=3."
        in cli("sweep", "iris.txt", "-k", "2:4")[1]
    )


def test_generate_draws_the_papers_mixture(cli, folder):
    for name in ("a.txt", "b.txt"):
        assert (
            cli("generate", "-n", 2000, "-k", 1, "--sigma", 0.5, "--seed", 3, "--out", name)[0] == 0
        )
    points = np.loadtxt("a.txt", skiprows=1)
    assert (folder / "a.txt").read_text() == (folder / "b.txt").read_text()
    assert points.shape == (2000, 2) and np.abs(points.mean(axis=0)).max() < 3.1
    assert points.std(axis=0) == pytest.approx([0.5, 0.5], rel=0.1)
    assert json.loads(cli("solve", "a.txt", "-k", 1, "--json")[1])["n"] == 2000


@pytest.mark.parametrize(
    ("arguments", "content", "cause"),
    [
        ("solve absent.csv -k 2", "", "absent.csv: it cannot be read: No such file"),
        ("solve . -k 2", "", "it is a folder, but not"),
        ("solve iris.txt", "", "-k is required"),
        ("solve iris.txt -k two", "", "invalid int value: 'two'"),
        ("solve iris.txt -k 150", "", "distinct points, 149"),
        ("solve iris.txt -k 2 --gap 2", "", "gap is 2.0"),
        ("solve iris.txt -k 2 --out iris.txt", "", "cannot be written"),
        ("solve iris.txt -k 2 --backend clarabel", "", "at most 100"),
        ("solve iris.txt -k 2 --constraints extra", "ML 0 1\nCL 3 150", "line 2 names row 150"),
        ("solve iris.txt -k 2 --constraints extra", "XL 0 1", "line 1 is 'XL 0 1'"),
        ("solve iris.txt -k 2 --constraints extra", "ML 0 1\nML 1 2\nCL 0 2", "chain 0 - 1 - 2"),
        (
            "solve rows.csv -k 2 --drop-missing --constraints extra",
            "ML 0 2",
            "row 2, which --drop-missing left out",
        ),
        (
            "solve iris.txt -k 2 --initial-labels extra",
            "0\n1\n",
            "2 labels, and the data has 150 rows",
        ),
        (
            "solve iris.txt -k 2 --config extra",
            "BRANCH_AND_BOUND_TOL = x",
            "line 1: BRANCH_AND_BOUND_TOL is 'x'",
        ),
        (
            "solve iris.txt -k 2 --initial-labels extra",
            "label\n" + "0\n1\n" * 74 + "\n1",
            "149 labels",
        ),
        ("solve iris.txt -k 2 --initial-labels extra", "0\n1\n" * 74 + "n/a\n1", "one is 'n/a'"),
        ("solve iris.txt -k 2 --config extra", "", "no `KEY = value` line"),
        ("sweep iris.txt -k 5:2", "", "rising range"),
        ("verify extra iris.txt", "text", "not a sossdp certificate"),
        ("generate -n 5 -k 2 --sigma -1 --out g", "", "--sigma is -1"),
        ("submit rows.csv -k 2 --address http://127.0.0.1:9", "", "line 4, column 2"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(cli, folder, arguments, content, cause):
    (folder / "extra").write_text(content)
    status, out, err = cli(*arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err


@pytest.mark.slow
@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGHUP, 129)]
)
@pytest.mark.usefixtures("hang_up_heard")
def test_a_signal_leaves_the_best_result_and_a_checkpoint(cli, folder, number, status):
    np.savetxt("hard.txt", oracle.uniform(200, d=1))
    solve = [
        "solve",
        "hard.txt",
        "-k",
        "12",
        "--no-cuts",
        "--gap",
        "1e-8",
        "--checkpoint",
        "saved",
        "--json",
    ]
    with subprocess.Popen(
        [*COMMAND, *solve, "--out", "out"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        next(line for line in process.stderr if "lower 0." in line)
        process.send_signal(number)
        stopped = json.loads(process.communicate()[0])
    assert (process.returncode, stopped["status"]) == (status, "interrupted")
    assert len(table("out/clusters.csv")) == 201
    resumed = json.loads(cli(*solve, "--node-limit", 0)[1])
    assert resumed["lower_bound"] == stopped["lower_bound"] > 0


ENDLESS = ["solve", "hard.txt", "-k", "12", "--no-cuts", "--gap", "1e-8", "--out", "out"]


@pytest.mark.slow
@pytest.mark.usefixtures("hang_up_heard")
def test_a_closed_terminal_leaves_the_result_and_nothing_half_done(folder):
    np.savetxt("hard.txt", oracle.uniform(200, d=1))
    screen, terminal = pty.openpty()
    command = [*COMMAND, *ENDLESS, "--certificate", "out/proof"]
    with subprocess.Popen(command, stdout=terminal, stderr=terminal) as process:
        shown = b""
        while b"lower 0." not in shown:
            shown += os.read(screen, 1000)
        os.close(screen)
        os.close(terminal)
        process.send_signal(signal.SIGHUP)
    assert process.returncode == 129
    assert {path.name for path in (folder / "out").iterdir()} == {*outputs.SOLVE_FILES, "proof"}
    assert verify("out/proof", "hard.txt").lower_bound > 0


def test_under_nohup_a_hang_up_is_ignored():
    before, request = signal.signal(signal.SIGHUP, signal.SIG_IGN), threading.Event()
    try:
        with stopping_on(STOP_SIGNALS, request):
            signal.raise_signal(signal.SIGHUP)
    finally:
        signal.signal(signal.SIGHUP, before)
    assert not request.is_set()


@pytest.mark.parametrize(("command", "ks"), [("solve", (2, 3)), ("sweep", ("2:3", "3:4"))])
def test_a_full_disk_leaves_the_last_runs_files_as_they_were(cli, folder, monkeypatch, command, ks):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    def files():
        return {path: path.is_file() and path.read_bytes() for path in folder.glob("out/**/*")}

    cli(command, "iris.txt", "-k", ks[0], "--out", "out")
    before = {path: data for path, data in files().items() if data}
    monkeypatch.setattr(outputs, "_write_node_log", full)
    status, out, err = cli(command, "iris.txt", "-k", ks[1], "--out", "out")
    assert status == 2 and "78.8514" in out and "No space left" in err
    assert {path: data for path, data in files().items() if data} == before
    assert not list(folder.glob("out/**/.*"))


@pytest.mark.slow
def test_under_a_limit_on_virtual_memory_it_solves_or_says_why_not():
    def solve_within(megabytes):
        limited = ["sh", "-c", f'ulimit -v {1000 * megabytes}; exec "$@"', "sh", *COMMAND]
        command = [*limited, "solve", "iris.txt", "-k", "3", "--workers", "2", "--out", "out"]
        return subprocess.run(command, capture_output=True, text=True)

    assert "optimal" in solve_within(2000).stdout
    refused = solve_within(1000)
    assert refused.returncode == 2 and "ulimit -v" in refused.stderr
