import pytest

from daskrecon.core.errors import without_secrets


@pytest.mark.parametrize(
    ("given", "shown"),
    [
        ("sftp://me:pass/word@host/a.csv", "sftp://host/a.csv"),
        ("https://token@host:8080/a.csv?sig=abc", "https://host:8080/a.csv"),
        ("zip://a.csv::ftp://me:word@host/b.zip", "zip://a.csv::ftp://host/b.zip"),
        ("no tcp://me:word@host:1 for me@home", "no tcp://host:1 for me@home"),
        ("https://host/my file.csv?sig=abc", "https://host/my file.csv"),
        ("ftp://me:two words@host/a.csv", "ftp://host/a.csv"),
        ("ftp://me:a?b=c@host/a.csv", "ftp://host/a.csv"),
        ("ftp://me:a@b@host/a.csv?sig=c@d", "ftp://host/a.csv"),
        ("tcp://host:1/,tcp://me:word@other:2", "tcp://host:1/,tcp://other:2"),
        ("https://host:8080/v@2/a.csv", None),
        ("abfs://container@account.example/base.zarr", None),
        ("/data/me@home/a?b=c.csv", None),
    ],
)
def test_a_url_loses_its_secrets_and_nothing_else(given, shown):
    assert without_secrets(given) == (shown or given)
