import os
import re
import secrets
import signal

import pytest
from hypothesis import HealthCheck, Phase, settings
from sklearn import datasets

from sossdp_ray.cli.main import main
from sossdp_ray.engine.host import LOOPBACK_ONLY
from tests.minio import bucket, minio_server  # noqa: F401

# Ray reads these once, when it is imported.
os.environ |= LOOPBACK_ONLY | {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(16)}

settings.register_profile(
    "quick",
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.register_profile(
    "thorough", settings.get_profile("quick"), max_examples=1500, derandomize=False
)
settings.register_profile("brief", settings.get_profile("quick"), max_examples=12)
settings.register_profile(
    "blunt", settings.get_profile("quick"), max_examples=60, phases=[Phase.generate]
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "quick"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """One process runs all the tests that start Ray, so that no two Rays are up at once."""
    for item in items:
        if item.get_closest_marker("slow") and re.search("engine/|notebooks", item.nodeid):
            item.add_marker(pytest.mark.xdist_group("ray"))


@pytest.fixture(scope="session", autouse=True)
def compiled():
    """So that every search joins the race at once, as the tests expect."""
    assert main(["compile"]) == 0


@pytest.fixture(scope="session")
def iris():
    points = datasets.load_iris().data
    points.setflags(write=False)
    return points


@pytest.fixture
def cli(capsys):
    """Run the command in this process, and return (exit status, output, errors)."""

    def run(*arguments):
        capsys.readouterr()
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def hang_up_heard():
    """Children would inherit an ignored SIGHUP, if the tests run under nohup."""
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)
    yield
    signal.signal(signal.SIGHUP, before)
