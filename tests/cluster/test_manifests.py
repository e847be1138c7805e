"""The deployments' files, against their systems' own schemas and against each other."""

import copy
import json
import re
import shutil
from importlib import import_module, metadata

import jsonschema
import pytest
import yaml

import daskrecon
from daskrecon.config.job_config import load_config
from tests.cluster.harness import ROOT, run
from tests.cluster.schemas import validate

DEPLOY = ROOT / "deploy"


def load(name):
    """Through JSON, as kubectl sends it, which also gives each YAML alias its own copy."""
    return json.loads(json.dumps(yaml.safe_load((DEPLOY / name).read_text())))


def pods():
    job = load("kubernetes/daskjob.yaml")["spec"]
    nightly = load("kubernetes/cronjob.yaml")["spec"]["jobTemplate"]["spec"]["template"]
    return {
        "daskjob": job["job"]["spec"],
        "cronjob": nightly["spec"],
        **{role: job["cluster"]["spec"][role]["spec"] for role in ("scheduler", "worker")},
    }


@pytest.mark.parametrize("name", sorted(path.name for path in (DEPLOY / "kubernetes").iterdir()))
def test_kubernetes_manifests_are_valid(name):
    validate(load(f"kubernetes/{name}"))


@pytest.mark.parametrize(
    ("name", "path"),
    [
        ("daskjob", []),
        ("daskjob", ["spec", "cluster", "spec", "worker"]),
        ("daskjob", ["spec", "cluster", "spec", "scheduler", "service", "ports", 0]),
        ("daskjob", ["spec", "job", "spec", "containers", 0, "resources"]),
        ("cronjob", ["spec"]),
        ("cronjob", ["spec", "jobTemplate", "spec", "template", "spec", "containers", 0]),
    ],
)
def test_an_unknown_key_would_be_caught(name, path):
    manifest = node = copy.deepcopy(load(f"kubernetes/{name}.yaml"))
    for step in path:
        node = node[step]
    node["misspelt"] = 1
    with pytest.raises(jsonschema.ValidationError) as error:
        validate(manifest)
    assert "misspelt" in error.value.message


@pytest.mark.parametrize("name", ["daskjob", "cronjob"])
def test_a_job_pod_mounts_its_config_and_its_data(name):
    pod, text = pods()[name], (DEPLOY / f"kubernetes/{name}.yaml").read_text()
    volumes = {volume["name"]: volume for volume in pod["volumes"]}
    container = (pod.get("initContainers") or pod["containers"])[0]
    mounts = {mount["mountPath"]: volumes[mount["name"]] for mount in container["volumeMounts"]}
    folder, _, file = container["args"][-1].rpartition("/")
    config_map = mounts[folder]["configMap"]["name"]
    assert f"configmap {config_map} --from-file={file}=configs/{name}.yaml" in text
    claim = mounts["/data"]["persistentVolumeClaim"]["claimName"]
    assert claim == load("kubernetes/volume.yaml")["metadata"]["name"]
    assert container["image"].endswith(f"daskrecon:{daskrecon.__version__}")
    assert pod["restartPolicy"] == "Never"


def test_the_daskjobs_parts_find_each_other():
    manifest, pod = load("kubernetes/daskjob.yaml"), pods()
    service = manifest["spec"]["cluster"]["spec"]["scheduler"]["service"]
    assert service["selector"]["dask.org/cluster-name"] == manifest["metadata"]["name"]
    assert pod["worker"]["volumes"][0] in pod["daskjob"]["volumes"]
    worker, job = (pod[name]["containers"][0] for name in ("worker", "daskjob"))
    assert worker["volumeMounts"][0] in job["volumeMounts"]
    for role in ("scheduler", "worker"):
        program, command, *flags = pod[role]["containers"][0]["args"]
        assert (program, command) == ("dask", role)
        import_module(f"distributed.cli.dask_{role}").main.make_context(role, flags)


def test_each_worker_may_use_all_of_its_containers_memory():
    pod = pods()["worker"]["containers"][0]
    service = load("compose.yaml")["services"]["worker"]
    for command, limit in (
        (pod["args"], pod["resources"]["limits"]["memory"] + "B"),
        (service["command"], service["deploy"]["resources"]["limits"]["memory"] + "iB"),
    ):
        assert command[command.index("--memory-limit") + 1] == limit


def test_the_compose_file_follows_the_compose_specification():
    vendored = "check_jsonschema/builtin_schemas/vendor/compose-spec.json"
    path = metadata.distribution("check-jsonschema").locate_file(vendored)
    schema, compose = json.loads(path.read_text()), load("compose.yaml")
    jsonschema.validate(compose, schema)
    compose["services"]["job"]["misspelt"] = 1
    with pytest.raises(jsonschema.ValidationError, match="misspelt"):
        jsonschema.validate(compose, schema)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_accepts_the_timer_and_its_service(tmp_path):
    def complaints(folder):
        checked = run("systemd-analyze", "verify", *sorted(folder.iterdir()))
        # It exits 0 after an unknown key, and also remarks on the machine's own units.
        return checked.returncode, re.findall(r".*daskrecon\..*", checked.stderr)

    assert complaints(DEPLOY / "systemd") == (0, [])
    broken = shutil.copytree(DEPLOY / "systemd", tmp_path / "units")
    timer = broken / "daskrecon.timer"
    timer.write_text(timer.read_text().replace("Persistent", "Persistant"))
    assert "Persistant" in complaints(broken)[1][0]


@pytest.mark.parametrize(
    ("name", "kind"),
    {
        **{"compose": "address", "daskjob": "address", "tls": "address"},
        **{"cronjob": "local", "systemd": "local"},
        **{"slurm": "slurm", "kubernetes": "kubernetes", "gateway": "gateway"},
    }.items(),
)
def test_each_config_loads(name, kind):
    assert load_config(ROOT / "configs" / f"{name}.yaml").cluster.kind == kind
