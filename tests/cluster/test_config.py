import json
import sys
from pathlib import Path

import pytest

from daskrecon.cluster import ClusterConfig, connect
from daskrecon.cluster.managed import LIBRARIES
from daskrecon.config.keys import read_keys
from daskrecon.core.errors import InputError
from daskrecon.core.options import parse


def config(given):
    return parse(ClusterConfig, given, "job.yaml")


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"kind": "slrum"}, "Did you mean 'slurm'"),
        ({"worker": 2}, "Did you mean 'workers'"),
        ({"workers": 0}, "workers: give a whole number from 1 up"),
        ({"workers": True}, "workers: give a whole number"),
        ({"workers": [1, 4]}, "a range as in {min: 2, max: 20}"),
        ({"workers": {"min": 5, "max": 2}}, "min .5. is above max"),
        ({"workers": {"min": 5}}, "workers.max: this key is required"),
        ({"timeout": 0}, "timeout"),
        ({"kind": "local", "address": "tcp://127.0.0.1:1"}, "address goes with kind: address"),
        ({"kind": "slurm", "scheduler_file": "s.json"}, "scheduler_file goes with kind: address"),
        ({"address": "tcp://127.0.0.1:1", "scheduler_file": "s.json"}, "not both"),
        ({"kind": "gateway", "options": {"shutdown_on_close": False}}, "always shut down"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(InputError, match=message):
        config(given)


def test_the_kind_follows_from_the_other_keys(monkeypatch):
    assert config({}).kind == "local"
    assert config("slurm").kind == "slurm"
    assert config({"scheduler_file": "s.json"}).kind == "address"
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", "tcp://127.0.0.1:1")
    assert ClusterConfig().kind == "address"
    assert config({"kind": "local"}).kind == "local"
    assert config({"workers": 2}).kind == "local"


def test_flags_replace_another_kind_and_its_options():
    slurm = config({"kind": "slurm", "workers": 64, "options": {"cores": 8}})
    assert slurm.with_overrides() == slurm
    assert slurm.with_overrides(workers=2) == config({"kind": "local", "workers": 2})
    assert slurm.with_overrides(scheduler="127.0.0.1:1") == config({"address": "127.0.0.1:1"})
    with pytest.raises(InputError, match="not both"):
        slurm.with_overrides(workers=2, scheduler="127.0.0.1:1")


def test_the_scheduler_flag_keeps_the_certificates():
    tls = {"ca_file": "ca.pem", "cert": "client.pem"}
    changed = config({"scheduler_file": "s.json", "tls": tls}).with_overrides(scheduler="tls://h:1")
    assert changed == config({"address": "tls://h:1", "tls": tls})


def test_paths_are_relative_to_the_config():
    joined = config({"scheduler_file": "s.json", "tls": {"ca_file": "/ca.pem", "cert": "me.pem"}})
    joined = joined.relative_to(Path("/jobs"))
    assert joined.scheduler_file == Path("/jobs/s.json")
    assert (joined.tls.ca_file, joined.tls.cert) == (Path("/ca.pem"), Path("/jobs/me.pem"))
    options = {"custom_cluster_spec": "spec.yaml", "namespace": "team"}
    resolved = config({"kind": "kubernetes", "options": options}).relative_to(Path("/jobs"))
    assert resolved.options == {"custom_cluster_spec": "/jobs/spec.yaml", "namespace": "team"}


def test_a_store_records_no_secret():
    given = {"kind": "gateway", "address": "http://me:hunter2@h", "options": {"env": "hunter2"}}
    assert "hunter2" not in json.dumps(config(given).public())


@pytest.mark.parametrize("kind", LIBRARIES)
def test_a_missing_back_end_names_its_install_command(kind, monkeypatch):
    monkeypatch.setitem(sys.modules, LIBRARIES[kind], None)
    with pytest.raises(InputError, match=rf'pip install "\.\[{kind}\]"'), connect(config(kind)):
        pass


@pytest.mark.parametrize("injected", ["", "tcp://127.0.0.1:1"])
@pytest.mark.parametrize(
    "given", [None, "local", {"kind": "local"}, "slurm", {"kind": "gateway"}, {"address": "x"}]
)
def test_the_kind_is_told_from_the_keys_before_they_are_checked(given, injected, monkeypatch):
    monkeypatch.setenv("DASK_SCHEDULER_ADDRESS", injected)
    assert read_keys({"cluster": given}).surely_local == (config(given).kind == "local")
