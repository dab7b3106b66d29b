"""A real MinIO server on loopback, for the tests of S3. They are skipped if it is not installed."""

import contextlib
import os
import secrets
import shutil
import subprocess
import uuid
from dataclasses import dataclass

import pytest
import requests
from pyarrow import fs

from tests.waiting import free_port, wait_for

USER = "tester"


@dataclass
class Server:
    endpoint: str
    password: str

    @property
    def environment(self):
        """With these variables, a plain s3://bucket/key reaches this server."""
        return {
            "AWS_ENDPOINT_URL": f"http://{self.endpoint}",
            "AWS_ACCESS_KEY_ID": USER,
            "AWS_SECRET_ACCESS_KEY": self.password,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }

    def new_bucket(self):
        system = fs.S3FileSystem(
            access_key=USER,
            secret_key=self.password,
            endpoint_override=self.endpoint,
            scheme="http",
            region="us-east-1",
            allow_bucket_creation=True,
        )
        name = f"bucket-{uuid.uuid4().hex[:8]}"
        system.create_dir(name)
        return Bucket(self, name, fs.SubTreeFileSystem(name, system))


@dataclass
class Bucket:
    server: Server
    name: str
    system: fs.FileSystem

    def uri(self, key, password=None):
        """With the credentials and the endpoint in the URI itself."""
        query = f"endpoint_override={self.server.endpoint}&scheme=http&region=us-east-1"
        return f"s3://{USER}:{password or self.server.password}@{self.name}/{key}?{query}"

    def put(self, key, data):
        with self.system.open_output_stream(key, compression=None) as stream:
            stream.write(data.encode() if isinstance(data, str) else data)
        return self.uri(key)

    def get(self, key):
        with self.system.open_input_stream(key, compression=None) as stream:
            return stream.read()

    def names(self):
        found = self.system.get_file_info(fs.FileSelector("", recursive=True))
        return {info.path for info in found if info.is_file}


@contextlib.contextmanager
def running(folder, inside=lambda *command: command, host="127.0.0.1"):
    """`inside` may wrap the command, to start it in another network namespace."""
    if not (program := shutil.which("minio")):
        pytest.skip("MinIO is not installed")
    server = Server(f"{host}:{free_port()}", secrets.token_hex(12))
    environment = os.environ | {
        "HOME": str(folder),
        "MINIO_ROOT_USER": USER,
        "MINIO_ROOT_PASSWORD": server.password,
        "MINIO_UPDATE": "off",
        "MINIO_BROWSER": "off",
    }
    command = [program, "server", str(folder / "data"), "--quiet", "--address", server.endpoint]
    with subprocess.Popen(inside(*command), env=environment, stdout=subprocess.DEVNULL) as process:
        try:
            yield server
        finally:
            process.kill()


def is_ready(server):
    with contextlib.suppress(requests.ConnectionError), requests.Session() as session:
        session.trust_env = False
        return session.get(f"http://{server.endpoint}/minio/health/cluster").ok
    return False


@pytest.fixture(scope="session")
def minio_server(tmp_path_factory):
    with running(tmp_path_factory.mktemp("minio")) as server:
        wait_for(lambda: is_ready(server))
        yield server


@pytest.fixture
def bucket(minio_server, monkeypatch):
    for name, value in minio_server.environment.items():
        monkeypatch.setenv(name, value)
    return minio_server.new_bucket()
