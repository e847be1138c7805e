"""The deployments' own commands, run directly: these tests need no container engine."""

import os
import re
import shlex
import tempfile
from pathlib import Path

import pytest
import yaml

from tests.cluster.harness import (
    LOOPBACK,
    ROOT,
    assert_reconciled,
    free_port,
    localised,
    opt_in,
    run,
    write_job,
)
from tests.job.helpers import cli

DEPLOY = ROOT / "deploy"


def install_config(name, folder, places):
    """Return the places, with that of the config added."""
    config = write_job(folder)
    config.write_text(localised((ROOT / "configs" / name).read_text(), places))
    return {**places, "/etc/daskrecon/job.yaml": config}


def test_the_compose_services_run_the_job(processes, tmp_path):
    services = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
    assert "../configs/compose.yaml:/etc/daskrecon/job.yaml:ro" in services["job"]["volumes"]
    hosts = {f"scheduler:{port}": f"{LOOPBACK}:{free_port()}" for port in (8786, 8787)}
    places = install_config("compose.yaml", tmp_path, {"/data": tmp_path, **hosts})
    commands = {
        name: [localised(part, places) for part in service["command"]]
        for name, service in services.items()
    }
    processes.start(*commands["scheduler"])
    processes.start(*commands["worker"])
    finished = run(*commands["job"])
    assert finished.returncode == 0, finished.stderr
    assert_reconciled(tmp_path / "result.zarr")


def test_the_cronjob_and_then_the_timer_update_one_store(tmp_path):
    cronjob = yaml.safe_load((DEPLOY / "kubernetes/cronjob.yaml").read_text())
    pod = cronjob["spec"]["jobTemplate"]["spec"]["template"]["spec"]
    service = (DEPLOY / "systemd/daskrecon.service").read_text()
    steps = {
        "cronjob": [step["args"] for step in (*pod["initContainers"], *pod["containers"])],
        "systemd": [line.split() for line in re.findall(r"^ExecStart=(.*)", service, re.M)],
    }
    folders = dict.fromkeys(("/data", "/srv/forecasts", "/var/lib/daskrecon"), tmp_path)
    for name, commands in steps.items():
        places = install_config(f"{name}.yaml", tmp_path, folders)
        job, *later = ([localised(part, places) for part in command] for command in commands)
        finished = run(*job)
        assert finished.returncode == 0, finished.stderr
        assert_reconciled(tmp_path / "result.zarr")
        later = [command[command.index("daskrecon") + 1 :] for command in later]
        assert [command[0] for command in later] == ["check", "export"]
        assert [cli(*command).exit_code for command in later] == [0, 0]
        (tmp_path / "latest.csv").unlink()


def instructions(architecture):
    """Those of the Dockerfile's stage for this architecture, and of its last stage."""
    text = (DEPLOY / "Dockerfile").read_text().replace("\\\n", "")
    _, *stages = re.split(r"^FROM ", text, flags=re.MULTILINE)
    (base,) = (stage for stage in stages if f" AS base-{architecture}\n" in stage)
    return re.findall(r"^([A-Z]+) (.*)", base + stages[-1], re.MULTILINE)


def test_the_image_copies_what_exists_and_ends_as_a_user_who_is_not_root():
    steps = instructions("amd64")
    copied = [path for kind, text in steps if kind == "COPY" for path in text.split()[:-1]]
    assert copied and all((ROOT / path).exists() for path in copied)
    (user,) = (text for kind, text in steps if kind == "USER")
    assert int(user.partition(":")[0]) > 0  # Kubernetes checks runAsNonRoot only for a number


@pytest.fixture
def image():
    """A folder that another user may enter, with the system's Python as `python`."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for part in ("bin", "data", "opt/source"):
            (folder / part).mkdir(parents=True)
        folder.chmod(0o755)
        (folder / "bin/python").symlink_to("/usr/bin/python3")
        yield folder


@opt_in("image")
@pytest.mark.timeout(3600)
def test_the_dockerfiles_steps_leave_its_user_nothing_to_compile(image):
    """It needs root and python3-venv, installs from the package index, and compiles from cold."""
    variables = {"PATH": f"{image}/bin:{os.defpath}", "PYTHONPATH": ""}
    for kind, text in instructions("amd64" if os.uname().machine == "x86_64" else "arm64"):
        places = {"/opt/": f"{image}/opt/", "HOME=/tmp": f"HOME={image}/data"}
        text = localised(text, {**places, "${PATH}": variables["PATH"]})
        if kind in ("ENV", "ARG"):
            variables.update(pair.split("=", 1) for pair in shlex.split(text))
        elif kind == "USER":
            user, group = text.split(":")
        elif kind in ("COPY", "RUN"):
            command, cwd = (f"cp -r {text}", ROOT) if kind == "COPY" else (text, image)
            step = run("sh", "-c", command, cwd=cwd, timeout=3000, **variables)
            assert step.returncode == 0, step.stderr

    def kernels():
        return {path: path.stat().st_mtime_ns for path in (image / "opt/kernels").glob("*/*")}

    built, data = kernels(), image / "data"
    os.chown(data, int(user), int(group))
    job = write_job(data, methods=["bottom_up", "importance", "exact", "top_down", "gaussian"])
    as_user = ("setpriv", f"--reuid={user}", f"--regid={group}", "--clear-groups")
    for arguments in (["run", job], ["demo"]):
        finished = run(*as_user, "daskrecon", *arguments, cwd=data, **variables)
        assert finished.returncode == 0, finished.stderr
    assert_reconciled(data / "result.zarr")
    assert built and kernels() == built
    assert not list(data.rglob("daskrecon-kernels"))  # where they go if the image's are unusable
