"""Storage that fails for a while exits 1, so that a scheduler retries. Servers are on loopback."""

from contextlib import nullcontext

import fsspec
import pytest
from fsspec.implementations.memory import MemoryFileSystem

from daskrecon import read_forecasts
from tests.job.helpers import assert_same_store, cli, simulate
from tests.web_server import refusing_url, serving

FORECASTS, _ = simulate()


def s3_at(url):
    no_retries = {"retries": {"total_max_attempts": 1}}
    return {"s3": {"endpoint_url": url, "key": "a", "secret": "b", "config_kwargs": no_retries}}


@pytest.fixture
def server(job, monkeypatch):
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    with serving(job.folder) as server:
        yield server


@pytest.mark.parametrize("key", ["output", "forecasts", "hierarchy"])
def test_object_storage_that_is_down_or_busy_at_the_start(job, server, key):
    job.set(**{key: "s3://bucket/out.zarr" if key == "output" else "s3://bucket/*.csv"})
    with refusing_url() as url:
        ran = job.set(storage_options=s3_at(url)).cli()
    assert ran.exit_code == 1 and "Could not connect" in ran.stderr, ran.output
    job.set(storage_options=s3_at(server.url))
    for server.status, code in ((503, 1), (403, 2)):
        ran = job.cli()
        assert ran.exit_code == code and len(ran.stderr.splitlines()) == 1, ran.output


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_base_store_on_a_static_host(job, undisturbed, server, zarr_format):
    base = read_forecasts(job.folder / "forecasts.csv", job.folder / "actuals.csv")
    with pytest.warns() if zarr_format == 3 else nullcontext():  # consolidating is not in Zarr 3
        base.to_zarr(job.folder / "base.zarr", zarr_format=zarr_format, consolidated=True)
    server.token = "Bearer dummy"
    job.set(forecasts=f"{server.url}/base.zarr", actuals=None)
    ran = job.cli()
    assert ran.exit_code == 2 and "403" in ran.stderr, ran.output
    job.run(storage_options={"http": {"headers": {"Authorization": server.token}}})
    assert_same_store(job.output, undisturbed)

    explain = ("explain", job.output, "--time", "2024-01-03", "--output", job.folder / "a.png")
    assert "403" in cli(*explain).stderr
    token = f"http.headers.Authorization={server.token}"
    assert cli(*explain, "--storage-option", token).exit_code == 0
    server.status = 503
    ran = job.cli()
    assert ran.exit_code == 1 and "503" in ran.stderr, ran.output


def test_a_file_system_that_cannot_be_made_without_its_options(job):
    """Azure's is one: it needs the account's name."""

    class NeedsAccount(MemoryFileSystem):
        def __init__(self, account_name, **options):
            super().__init__(**options)

    fsspec.register_implementation("needsaccount", NeedsAccount, clobber=True)
    job.set(forecasts="needsaccount://container/base.zarr")
    assert "account_name" in job.cli().stderr
    job.set(storage_options={"needsaccount": {"account_name": "ours"}})
    assert "there is no such base store" in job.cli().stderr


@pytest.mark.parametrize("command", ["status", "verify", "summary", "export"])
def test_a_wrong_key_exits_2_though_its_error_is_no_os_error(undisturbed, command):
    """Azure's library raises errors of its own."""
    refusal = type("Refusal", (Exception,), {"__module__": "azure.core", "status_code": 403})

    class Refusing(MemoryFileSystem):
        def refuse(self, *args, **kwargs):
            raise refusal("Server failed to authenticate the request")

        cat_file = isdir = ls = refuse

    fsspec.register_implementation("refusing", Refusing, clobber=True)
    url = "refusing://container/out.csv"
    ran = cli(command, *([undisturbed, url] if command == "export" else [url]))
    assert ran.exit_code == 2 and "credentials" in ran.stderr, ran.output


def test_a_static_host_needs_consolidated_metadata(job, server):
    job.set(forecasts=read_forecasts(FORECASTS))
    ran = job.set(forecasts=f"{server.url}/base.zarr").cli()
    assert ran.exit_code == 2 and "consolidated=True" in ran.stderr, ran.output
    ran = job.set(forecasts=f"{server.url}/other.zarr").cli()
    assert ran.exit_code == 2 and "no such base store" in ran.stderr, ran.output
