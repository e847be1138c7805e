"""Tables on a web server."""

import gc
import tempfile

import pandas as pd
import pytest

from daskrecon import InputError, JobError, read_forecasts
from daskrecon.core import limits
from daskrecon.runtime import filesystems
from tests.job.helpers import simulate
from tests.tables.helpers import assert_same
from tests.web_server import refusing_url, serving

FORECASTS, _ = simulate()


@pytest.fixture
def server(tmp_path):
    FORECASTS.to_csv(tmp_path / "f.csv", index=False)
    with serving(tmp_path) as server:
        yield server


@pytest.mark.parametrize("reply", ["plain", "chunked"])
@pytest.mark.parametrize("name", ["f.csv", "f.csv.gz", "f.zip", "f.parquet", "f.xlsx"])
def test_a_server_needs_no_range_head_or_size(server, tmp_path, name, reply):
    writers = {"f.parquet": pd.DataFrame.to_parquet, "f.xlsx": pd.DataFrame.to_excel}
    writers.get(name, pd.DataFrame.to_csv)(FORECASTS, tmp_path / name, index=False)
    server.reply = reply
    assert_same(read_forecasts(f"{server.url}/{name}?sig=1"), read_forecasts(tmp_path / name))


def test_a_large_file_from_a_server_that_ignores_range(server, tmp_path):
    """Parquet is read from its end, and fsspec asks for a range past its first 5 MB."""
    path, notes = tmp_path / "large.parquet", ["x" * 200_000 + str(n) for n in FORECASTS.index]
    FORECASTS.assign(note=notes).to_parquet(path, compression=None)
    assert path.stat().st_size > 8_000_000
    assert_same(read_forecasts(f"{server.url}/large.parquet"), read_forecasts(path))


@pytest.mark.parametrize(
    ("status", "kind", "words"),
    [
        (404, InputError, "there is no such file"),
        (401, InputError, "401 Unauthorized.*credentials"),
        (403, InputError, "403 Forbidden.*credentials"),
        (429, JobError, "429 Too Many Requests"),
        (503, JobError, "503 Service Unavailable"),
    ],
)
def test_a_status_is_reported_as_it_is(server, status, kind, words):
    server.status = status
    with pytest.raises(kind, match=words) as caught:
        read_forecasts(f"{server.url}/f.csv?sig=secret")
    assert "secret" not in str(caught.value)


def test_a_reply_that_is_cut_short_is_never_read(server):
    server.reply = "cut short"
    with pytest.raises(JobError, match="run the same command again"):
        read_forecasts(f"{server.url}/f.csv")


@pytest.mark.parametrize("name", ["f.csv", "*.csv"])
def test_a_server_that_is_down_is_worth_a_retry(name):
    with refusing_url() as url, pytest.raises(JobError, match="cannot be read"):
        read_forecasts(f"{url}/{name}")


def test_a_server_that_falls_silent(server, monkeypatch):
    monkeypatch.setattr(filesystems, "SILENCE_SECONDS", 0.1)
    server.shutdown()  # its socket still takes connections
    with pytest.raises(JobError, match="Timeout"):
        read_forecasts(f"{server.url}/f.csv")


def test_a_glob_follows_the_servers_listing(server, tmp_path):
    server.lists = True
    assert_same(read_forecasts(f"{server.url}/*.csv"), read_forecasts(tmp_path / "f.csv"))
    with pytest.raises(InputError, match="no file matches"):
        read_forecasts(f"{server.url}/*.parquet")


def test_each_protocol_gets_its_own_options(server, tmp_path):
    server.token = "Bearer dummy"
    s3 = {"key": "dummy", "client_kwargs": {"region_name": "eu-west-1"}}
    http = {"headers": {"Authorization": server.token}}
    for options in ({"s3": s3, "http": http}, s3 | http):
        found = read_forecasts(f"{server.url}/f.csv", storage_options=options)
        assert_same(found, read_forecasts(tmp_path / "f.csv"))
    with pytest.raises(InputError, match="403"):  # a token for https is not sent in the clear
        read_forecasts(f"{server.url}/f.csv", storage_options={"https": http})


def test_a_download_is_limited_and_leaves_no_file(server, tmp_path, monkeypatch):
    scratch = tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    server.reply = "chunked"
    read_forecasts(f"{server.url}/f.csv")
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        read_forecasts(f"{server.url}/f.csv")
    gc.collect()
    assert not list(scratch.iterdir())
