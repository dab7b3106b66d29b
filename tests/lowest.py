"""Print a pip constraint for the lowest allowed version of each dependency: `make test-lowest`."""

import re
import tomllib
from pathlib import Path

PROJECT = Path(__file__).parents[1] / "pyproject.toml"


def lowest_versions():
    for requirement in tomllib.loads(PROJECT.read_text())["project"]["dependencies"]:
        name, version = re.fullmatch(
            r"([\w-]+)(?:\[\w+\])?>=([\d.]+)(?:,.*)?", requirement
        ).groups()
        yield f"{name}=={version}"


if __name__ == "__main__":
    print(*lowest_versions(), sep="\n")
