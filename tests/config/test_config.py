"""The config file, as people write and save it."""

import json

import pytest

from daskrecon import DaskreconWarning, InputError
from daskrecon.config.job_config import load_config
from daskrecon.config.keys import MAX_BYTES

TEXT = """\
# Zürich's backtest
forecasts: data/prévisions.csv
hierarchy: edges.csv  # parent, child
methods:
  - importance
  - {name: gaussian, covariance: ols, label: ols}
samples: 1000
"""
BOMB = "a: &a [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{new}: &{new} [{', '.join([f'*{old}'] * 9)}]\n"
    for old, new in zip("abcdefghijk", "bcdefghijkl", strict=True)
)


@pytest.fixture
def load(tmp_path):
    def load(content, *overrides):
        path = tmp_path / "job.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_config(path, overrides)

    return load


def test_paths_are_relative_to_the_file_and_urls_stay(load, tmp_path):
    config = load(TEXT + "actuals: [a.csv, 's3://bucket/b.csv']\nresiduals: past_errors\noutput: o")
    assert config.forecasts == (str(tmp_path / "data/prévisions.csv"),)
    assert config.actuals == (str(tmp_path / "a.csv"), "s3://bucket/b.csv")
    assert config.hierarchy.path == str(tmp_path / "edges.csv")
    assert config.output == str(tmp_path / "o")
    assert config.past_errors and config.tables("residuals") == []
    assert config.settings.reconcilers == ("base", "importance", "ols")


@pytest.mark.parametrize(
    "content",
    [
        *(
            TEXT.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        TEXT.replace("\n", " \t\n"),
        TEXT.replace(": ", ":\t").replace("  #", "\t#"),
        TEXT.replace(": ", ":\xa0").replace("  - ", "\xa0\xa0-\xa0"),
        TEXT.encode().replace("ü".encode(), "ü".encode("cp1252")),
        f"---\n{TEXT}...\n",
        TEXT + "actuals:\nseed: ~\ncluster:\n\x1a",
        *(TEXT.replace("1000", spelling) for spelling in ("1e3", "1_000", "01000", "'1000'")),
        TEXT.replace("name: gaussian, ", "<<: {name: gaussian, label: other}, "),
    ],
)
def test_other_ways_to_save_the_same_config(load, content):
    assert load(content) == load(TEXT)


def test_names_stay_text_and_switches_stay_switches(load):
    config = load(
        TEXT + "columns: {time: no, series: 01, mu: 2024-01-01, size: 1:30}\njoint: no\n"
        "counts: Yes\nstorage_options: {anon: no, key: 'no'}\ncluster: {options: {processes: off}}"
    )
    assert config.columns == {"time": "no", "series": "01", "mu": "2024-01-01", "size": "1:30"}
    assert (config.joint, config.counts) == (False, True)
    assert config.storage_options == {"anon": False, "key": "no"}
    assert config.cluster.options == {"processes": False}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TEXT + "sampels: 5", "unknown key 'sampels'. Did you mean 'samples'"),
        (TEXT + "actual:", "Did you mean 'actuals'"),
        (TEXT + "cluster: {worker: 2}", "cluster: unknown key 'worker'"),
        (TEXT + "samples: 5", "line 8: repeats the key 'samples' of line 7"),
        (TEXT + "cluster:\n\tworkers: 2", "line 9: has a tab"),
        (TEXT + "chunk: 0", "chunk: give auto"),
        (TEXT + "chunk: true", "chunk: give auto"),
        (TEXT + "coverages: [90]", "coverages.0"),
        (TEXT + "actuals: *.csv", "line 8: .* Put a glob in quotes"),
        (TEXT + 'actuals: "C:\\data\\x.csv"', "line 8: a backslash"),
        (TEXT + "actuals: {a: b}", "actuals: give a path"),
        (TEXT + "actuals: [a.csv\nseed: 1", "lines 8 to 9: is not valid YAML"),
        (TEXT + "---\nseed: 1", "second document"),
        (TEXT + "seed: !!python/name:os.getcwd ''", "line 8: has a YAML tag"),
        (TEXT + "model: score_driven", "`model` makes the forecasts"),
        (TEXT + "residuals: [past_errors, r.csv]", "not both"),
        (TEXT.replace("data/prévisions.csv", "[a.zarr, b.csv]"), "one base store"),
        (TEXT.encode("cp1252") + b"# \xef\xf0\xee", "line 2: .* Save the file as UTF-8"),
        ("forecasts: f.csv", "hierarchy: this key is required"),
        ("", "is empty"),
        ("time,series,mu\n1,a,2", "is not a config"),
        (b"PK\x03\x04\x00\x01", "is not text"),
        (BOMB, "expands to over 100,000 values"),
        ("a: &a [*a]", "expands to over"),
        ("[" * 2000, "nested"),
        ("#" * (MAX_BYTES + 1), "larger than the limit"),
    ],
    ids=lambda value: str(value)[-25:],
)
def test_a_fault_gets_its_place_and_its_cause(load, content, message):
    with pytest.raises(InputError, match=rf"job\.yaml.*{message}"):
        load(content)


def test_a_missing_file_or_a_folder(load, tmp_path):
    load(TEXT)
    with pytest.raises(InputError, match=r"no such file\. Did you mean 'job\.yaml'"):
        load_config(tmp_path / "job.yml")
    with pytest.raises(InputError, match="Is a directory"):
        load_config(tmp_path)


def test_set_takes_dotted_keys_and_yaml_values(load):
    config = load(
        TEXT,
        "samples=null",
        "coverages=[0.5, 0.8]",
        "cluster.workers=3",
        "methods.1.covariance=structural",
        "columns.time=a=b",
    )
    assert (config.samples, config.coverages) == (100_000, (0.5, 0.8))
    assert config.cluster.workers.max == 3 and config.methods[1].covariance == "structural"
    assert config.columns == {"time": "a=b"}
    for override, message in [("seed", "KEY=VALUE"), ("sed=1", "'seed'"), ("samples.n=1", "whole")]:
        with pytest.raises(InputError, match=f"--set.*{message}"):
            load(TEXT, override)


def test_no_secret_is_recorded_or_quoted(load):
    secrets = (
        "actuals: https://me:hunter2@127.0.0.1/a.csv?signature=hunter2\n"
        "storage_options: {secret: hunter2}\ncluster: {options: {env: {TOKEN: hunter2}}}\n"
    )
    public = load(TEXT + secrets).public()
    assert "hunter2" not in json.dumps(public) and public["actuals"] == "https://127.0.0.1/a.csv"
    with pytest.raises(InputError) as refusal:
        load(TEXT + "storage_options: {secret: hunter2")
    assert "hunter2" not in str(refusal.value)


def test_a_config_in_the_western_code_page_is_read_with_a_warning(load):
    with pytest.warns(DaskreconWarning, match="cp1252"):
        assert load(TEXT.encode("cp1252")) == load(TEXT)


def test_a_number_of_workers_may_be_text(load):
    assert load("hierarchy: h.csv\ncluster: {workers: '2'}").cluster.workers.max == 2
