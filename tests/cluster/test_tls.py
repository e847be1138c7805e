"""Mutual TLS, against a scheduler and a worker in processes of their own."""

import datetime
import socket
import ssl
import sys

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from daskrecon.cluster import ClusterConfig, connect
from daskrecon.core.errors import InputError, JobError
from tests.cluster.harness import LOOPBACK, Processes, assert_reconciled, run, write_job

PEM = serialization.Encoding.PEM


def issue(folder, name, authority=None):
    """Write NAME.pem and NAME.key. With no authority, the certificate is one itself."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    issuer, signer = authority or (subject, key)
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    signs = authority is None
    certificate = (
        x509.CertificateBuilder(issuer, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - day)
        .not_valid_after(now + day)
        .add_extension(x509.BasicConstraints(ca=signs, path_length=None), critical=True)
        .add_extension(x509.KeyUsage(True, *[False] * 4, signs, *[False] * 3), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        .add_extension(
            x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), False
        )
        .sign(signer, hashes.SHA256())
    )
    (folder / f"{name}.pem").write_bytes(certificate.public_bytes(PEM))
    (folder / f"{name}.key").write_bytes(
        key.private_bytes(PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    )
    return subject, key


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    authority = issue(folder, "ca")
    issue(folder, "cluster", authority)
    issue(folder, "client", authority)
    issue(folder, "stranger")
    return folder


@pytest.fixture(scope="module")
def address(folder):
    flags = ["--protocol", "tls", "--tls-ca-file", folder / "ca.pem"]
    flags += ["--tls-cert", folder / "cluster.pem", "--tls-key", folder / "cluster.key"]
    with Processes(folder) as processes:
        scheduler = processes.scheduler(*flags)
        processes.worker(scheduler.address, *flags)
        yield scheduler.address


def files(**changes):
    return {"ca_file": "ca.pem", "cert": "client.pem", "key": "client.key", **changes}


def test_the_job_runs_over_tls(folder, address):
    config = write_job(folder, cluster={"address": address, "tls": files(), "timeout": 240})
    finished = run(sys.executable, "-m", "daskrecon", "run", config)
    assert finished.returncode == 0, finished.stderr
    assert address.startswith("tls://")
    assert_reconciled(folder / "result.zarr")


def test_the_scheduler_greets_only_a_client_with_a_certificate(folder, address):
    def greeting(certified):
        context = ssl.create_default_context(cafile=folder / "ca.pem")
        context.check_hostname = False  # as in Dask
        if certified:
            context.load_cert_chain(folder / "client.pem", folder / "client.key")
        port = int(address.rpartition(":")[2])
        try:
            with context.wrap_socket(socket.create_connection((LOOPBACK, port), 60)) as channel:
                return channel.recv(1)
        except (ssl.SSLError, ConnectionError):
            return b""

    assert greeting(certified=True)
    assert not greeting(certified=False)


@pytest.mark.parametrize(
    ("scheme", "tls", "expected", "message"),
    [
        ("tls", None, InputError, "needs a client certificate"),
        ("tcp", None, JobError, "whether it needs a tls:// address"),
        ("tcp", files(), InputError, "is not encrypted"),
        ("tls", files(cert="stranger.pem", key="stranger.key"), JobError, "that it trusts"),
        ("tls", files(ca_file="stranger.pem"), JobError, "that it trusts"),
        ("tls", files(key="stranger.key"), InputError, "the certificate's own"),
        ("tls", files(cert="typo.pem"), InputError, r"cluster\.tls\.cert: there is no file"),
    ],
)
def test_refusals(folder, address, scheme, tls, expected, message):
    config = ClusterConfig(address=address.replace("tls", scheme), tls=tls, timeout=1)
    with pytest.raises(expected, match=message), connect(config.relative_to(folder)):
        pass
