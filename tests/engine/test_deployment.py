"""The files of cluster/ and docker/, against their tools' schemas. Nothing is launched."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import botocore.session
import kubernetes_validate
import promql_parser
import pytest
import yaml
from botocore.validate import validate_parameters
from dockerfile_parse import DockerfileParser
from google.cloud.compute_v1.types import Instance
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.cog.plugins import register_default_plugins
from grafana_foundation_sdk.models.dashboard import Dashboard
from ray.autoscaler._private.kuberay.autoscaling_config import (
    _derive_autoscaling_config_from_ray_cr,
)
from ray.autoscaler._private.util import prepare_config, validate_config
from ray.scripts.scripts import start

from sossdp_ray import __version__
from sossdp_ray.cli.parser import build_parser
from sossdp_ray.engine.metrics import DESCRIPTIONS
from sossdp_ray.system.machine import node_bytes

ROOT = Path(__file__).parents[2]


def load(name):
    return yaml.safe_load((ROOT / name).read_text())


def ray_start_options(command):
    return start.make_context("start", command.partition("ray start")[2].split()).params


@pytest.mark.parametrize("name", ["aws", "gcp", "hosts"])
def test_launcher_files_pass_rays_own_checks(name):
    pinned = re.search(r"ray\[default\]==([\d.]+)", (ROOT / f"cluster/{name}.yaml").read_text())[1]
    pytest.importorskip("ray", minversion=pinned)  # the files install that version
    config = prepare_config(load(f"cluster/{name}.yaml"))
    validate_config(config)
    assert config["auth_mode"] == "token"
    (head,), (worker,) = config["head_start_ray_commands"], config["worker_start_ray_commands"]
    assert ray_start_options(head)["dashboard_host"] == "127.0.0.1"
    assert ray_start_options(worker)["address"].endswith(":6379")


def test_all_files_give_every_machine_one_ray():
    texts = [
        path.read_text() for path in (*ROOT.glob("cluster/*.yaml"), ROOT / "docker/Dockerfile")
    ]
    versions = [
        set(re.findall(r'(?:ray\[default\]==|rayVersion: ")([\d.]+)', text)) for text in texts
    ]
    assert len(versions) == 5 and all(each == versions[0] and len(each) == 1 for each in versions)


def test_the_machines_are_what_the_clouds_apis_take():
    aws, gcp = (load(f"cluster/{name}.yaml")["available_node_types"] for name in ("aws", "gcp"))
    launch = botocore.session.Session().get_service_model("ec2").operation_model("RunInstances")
    for kind in aws.values():
        validate_parameters(
            {**kind["node_config"], "MinCount": 1, "MaxCount": 1}, launch.input_shape
        )
    machines = {
        name: Instance.from_json(json.dumps(kind["node_config"])) for name, kind in gcp.items()
    }
    assert machines["worker"].scheduling.provisioning_model == "SPOT"
    assert gcp["worker"]["resources"]["memory"] > node_bytes(10_000)


def test_no_cloud_machine_is_open_to_the_world():
    aws, gcp = (load(f"cluster/{name}.yaml")["available_node_types"] for name in ("aws", "gcp"))
    assert all(kind["node_config"]["SecurityGroupIds"] for kind in aws.values())
    assert aws["spot"]["node_config"]["InstanceMarketOptions"] == {"MarketType": "spot"}
    interfaces = [
        each for kind in gcp.values() for each in kind["node_config"]["networkInterfaces"]
    ]
    assert interfaces and not any("accessConfigs" in each for each in interfaces)


def test_the_ray_job_has_valid_pods_and_a_valid_command():
    job = load("cluster/rayjob.yaml")["spec"]
    cluster = job["rayClusterSpec"]
    for group in (cluster["headGroupSpec"], *cluster["workerGroupSpecs"]):
        pod = {"apiVersion": "v1", "kind": "Pod", "metadata": {"name": "ray"}, **group["template"]}
        kubernetes_validate.validate(pod, kubernetes_validate.latest_version(), strict=True)
        assert pod["spec"]["containers"][0]["image"] == f"sossdp-ray:{__version__}"
    assert cluster["authOptions"] == {"mode": "token"}
    assert cluster["headGroupSpec"]["serviceType"] == "ClusterIP"
    assert build_parser().parse_args(job["entrypoint"].split()[1:]).address == "auto"


def test_each_pod_of_the_ray_job_meets_the_restricted_security_level():
    job = load("cluster/rayjob.yaml")["spec"]
    cluster = job["rayClusterSpec"]
    groups = [cluster["headGroupSpec"], *cluster["workerGroupSpecs"]]
    pods = [job["submitterPodTemplate"]["spec"], *(group["template"]["spec"] for group in groups)]
    for pod in pods:
        assert pod["securityContext"]["runAsNonRoot"] and pod["securityContext"]["runAsUser"] > 0
        assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    for container in [cluster["autoscalerOptions"], *(pod["containers"][0] for pod in pods)]:
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "capabilities": {"drop": ["ALL"]},
        }
    for group in groups:
        stated = sum(int(group["rayStartParams"][key]) for key in ("memory", "object-store-memory"))
        limit = group["template"]["spec"]["containers"][0]["resources"]["limits"]["memory"]
        assert stated < 0.9 * int(limit.removesuffix("Gi")) * 2**30


def test_a_preempted_google_machine_is_deleted():
    scheduling = load("cluster/gcp.yaml")["available_node_types"]["worker"]["node_config"][
        "scheduling"
    ]
    assert scheduling["provisioningModel"] == "SPOT"
    assert scheduling["instanceTerminationAction"] == "DELETE"


def test_rays_autoscaler_understands_the_ray_jobs_cluster():
    spec = load("cluster/rayjob.yaml")["spec"]["rayClusterSpec"]
    config = _derive_autoscaling_config_from_ray_cr(
        {"metadata": {"name": "a", "namespace": "b"}, "spec": spec}
    )
    kinds = config["available_node_types"]
    assert kinds[config["head_node_type"]]["resources"]["CPU"] == 0
    assert kinds["workers"]["resources"] == {"CPU": 4, "memory": 5_500_000_000}
    assert (kinds["workers"]["min_workers"], config["max_workers"]) == (0, 8)


def test_the_compose_file():
    schema = ["--builtin-schema", "vendor.compose-spec", ROOT / "docker/compose.yaml"]
    subprocess.run([sys.executable, "-m", "check_jsonschema", *schema], check=True)
    services = load("docker/compose.yaml")["services"]
    assert list(services) == ["head", "worker", "prometheus", "grafana"]
    for service in services.values():
        assert service["mem_limit"]
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        assert all(
            (ROOT / "docker" / volume.split(":")[0]).is_file()
            for volume in service.get("volumes", [])
        )
    for name in ("head", "worker"):
        assert services[name]["environment"]["RAY_AUTH_MODE"] == "token"
        assert ray_start_options(services[name]["command"])["metrics_export_port"] == 8080


def test_the_dockerfile_copies_what_exists_and_drops_root():
    with (ROOT / "docker/Dockerfile").open("rb") as file:
        steps = [
            (step["instruction"], step["value"])
            for step in DockerfileParser(fileobj=file).structure
        ]
    copied = [path for kind, value in steps if kind == "COPY" for path in value.split()[:-1]]
    assert copied and all((ROOT / path).exists() for path in copied)
    assert steps.index(("RUN", "sossdp compile")) < steps.index(("USER", "1000"))


@pytest.mark.skipif(not shutil.which("promtool"), reason="Prometheus is not installed")
def test_prometheus_accepts_its_file():
    command = ["promtool", "check", "config", "--syntax-only", ROOT / "docker/prometheus.yaml"]
    assert "SUCCESS" in subprocess.check_output(command, text=True)


def leaves(value, *path):
    if not isinstance(value, dict | list):
        return {(*path, value)}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {leaf for key, part in parts for leaf in leaves(part, *path, key)}


def test_grafanas_own_models_know_every_field():
    register_default_plugins()
    written = json.loads((ROOT / "docker/grafana/sossdp.json").read_text())
    understood = JSONEncoder().encode(Dashboard.from_json({**written, "misspelt": 1}))
    assert "misspelt" not in understood
    assert leaves(written) <= leaves(json.loads(understood))


def test_grafana_plots_each_metric():
    panels = json.loads((ROOT / "docker/grafana/sossdp.json").read_text())["panels"]
    plotted = {
        promql_parser.parse(target["expr"]).expr.name
        for panel in panels
        for target in panel["targets"]
    }
    assert plotted == {f"ray_sossdp_{name}" for name in DESCRIPTIONS}
    source = load("docker/grafana/datasource.yaml")["datasources"][0]["uid"]
    assert {panel["datasource"]["uid"] for panel in panels} == {source}
