"""kind: kubernetes, through the real client library and a stand-in for the API server."""

import pytest
import yaml
from distributed import Client

from daskrecon.cluster import ClusterConfig, connect, map_tasks
from daskrecon.core.errors import InputError, JobError
from tests.cluster.harness import ROOT
from tests.cluster.kubernetes_api import KubernetesApi
from tests.cluster.schemas import validate

EXAMPLE = yaml.safe_load((ROOT / "configs/kubernetes.yaml").read_text())["cluster"]


@pytest.fixture(scope="module")
def server(theirs, tmp_path_factory):
    with (
        KubernetesApi(int(theirs.address.rpartition(":")[2])) as started,
        pytest.MonkeyPatch.context() as patch,
    ):
        kubeconfig = tmp_path_factory.mktemp("kube") / "config"
        kubeconfig.write_text(yaml.safe_dump(started.kubeconfig()))
        patch.setenv("KUBECONFIG", str(kubeconfig))
        yield started
        started.shutdown()


@pytest.fixture
def api(server, theirs):
    server.reset()
    with Client(theirs.address, set_as_default=False) as client:
        client.set_metadata(["cluster-manager-info"], {})  # or it keeps the last cluster's name
    return server


def work(**config):
    with connect(ClusterConfig(**{"kind": "kubernetes", **config})) as client:
        assert dict(map_tasks(client, abs, [-1], describe=str)) == {-1: 1}


def sent(api, method, plural):
    return [body for *change, body in api.changes if change == [method, plural]]


def test_the_example_creates_a_valid_cluster_that_adapts_and_deletes_it(api):
    work(**EXAMPLE)
    (cluster,) = sent(api, "POST", "daskclusters")
    validate(cluster)
    spec = cluster["spec"]
    scheduler, worker = (spec[role]["spec"]["containers"][0] for role in ("scheduler", "worker"))
    assert scheduler["args"][:2] == ["dask", "scheduler"]
    assert worker["args"][:2] == ["dask", "worker"]
    assert scheduler["image"] == worker["image"] == EXAMPLE["options"]["image"]
    assert worker["resources"] == EXAMPLE["options"]["resources"]
    (autoscaler,) = sent(api, "POST", "daskautoscalers")
    assert autoscaler["spec"] == {
        "cluster": cluster["metadata"]["name"],
        "minimum": 2,
        "maximum": 100,
    }
    assert len(sent(api, "DELETE", "daskclusters")) == 1


def daskjobs_cluster():
    return yaml.safe_load((ROOT / "deploy/kubernetes/daskjob.yaml").read_text())["spec"]["cluster"]


def test_a_users_own_spec_gets_the_number_of_workers(api):
    spec = {"metadata": {"name": "mine"}, **daskjobs_cluster()}
    work(workers=3, options={"custom_cluster_spec": spec})
    assert sent(api, "PATCH", "daskworkergroups") == [{"spec": {"worker": {"replicas": 3}}}]
    assert ("daskclusters", "mine") not in api.objects


@pytest.mark.parametrize("options", [{}, {"image": "daskrecon"}])
def test_a_cluster_that_was_there_is_neither_resized_nor_deleted(api, options):
    api.create_cluster("theirs", daskjobs_cluster()["spec"])
    work(workers=3, options={"name": "theirs", **options})
    assert api.changes == []


def test_a_scheduler_that_never_gets_a_node_is_deleted(api):
    api.has_room = False
    with pytest.raises(JobError, match="did not start within 5 s"):
        work(timeout=5, options={"image": "daskrecon"})
    assert not [name for plural, name in api.objects if plural == "daskclusters"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs an `image`"),
        ({"name": "gone"}, "gone doesn't already exist"),
        ({"image": "daskrecon", "imagee": "x"}, "imagee"),
    ],
)
def test_mistakes_create_nothing(api, options, message):
    with pytest.raises(InputError, match=message):
        work(options=options)
    assert api.changes == []
