"""The examples of the manual, each page's in order and in a folder of its own."""

import re
import shlex
from pathlib import Path

import pytest

import sossdp_ray

ROOT = Path(__file__).parents[1]
PAGES = ["tutorial", "segments", "constraints", "medoids", "graphs", "large-data"]


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES)
def test_the_examples_run_and_prove(page, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    text = (ROOT / f"docs/{page}.md").read_text()
    for language, code in re.findall(r"```(\w+)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(code, names)
            continue
        for line in code.replace("\\\n", "").splitlines():
            status, out, errors = cli(*shlex.split(line, comments=True)[1:])
            assert status == 0, errors
            assert "optimal" in out or not re.match("sossdp (solve|sweep|cut)", line)
    assert "result" not in names or names["result"].status == "optimal"


def test_the_reference_has_every_public_name():
    listed = re.findall(r"::: sossdp_ray\.(\w+)\n", (ROOT / "docs/api.md").read_text())
    assert sorted(listed) == sorted(sossdp_ray.__all__)
