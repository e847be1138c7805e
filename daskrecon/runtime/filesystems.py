"""What tables and stores share about storage: the options for a URL, and the meaning of a fault."""

import errno
import inspect
import socket
import ssl
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from daskrecon.core.errors import InputError, JobError, without_secrets

RETRY = "This may pass, so run the same command again. Finished work is kept."
SILENCE_SECONDS = 60  # how long a web server may send nothing

# Errors of the system that can clear with no change to the config or the input.
_PASSING_ERRNOS = {
    getattr(errno, name, -1)
    for name in (
        *("ENOSPC", "EDQUOT", "EIO", "ESTALE", "EBUSY", "EAGAIN", "EMFILE", "ENFILE", "ENOTCONN"),
        *("ECONNREFUSED", "ECONNRESET", "ENETDOWN", "ENETUNREACH", "EHOSTDOWN", "EHOSTUNREACH"),
    )
}
# The storage libraries are optional, so their errors are recognised by name.
_CLIENT_LIBRARIES = ("aiohttp", "aiobotocore", "botocore", "gcsfs", "azure", "requests")
_BROKEN_LINK = ("ConnectionError", "TimeoutError", "PayloadError", "IncompleteReadError")

_default_options: ContextVar[Mapping[str, Any] | None] = ContextVar("options", default=None)


@contextmanager
def default_options(storage_options: Mapping[str, Any]) -> Iterator[None]:
    """Use these options for every URL that is opened without any."""
    token = _default_options.set(storage_options)
    try:
        yield
    finally:
        _default_options.reset(token)


def is_http(url: str) -> bool:
    return url.startswith(("http://", "https://"))


@contextmanager
def setting_up(url: str) -> Iterator[None]:
    """Explain why a URL's file system could not be made."""
    name = without_secrets(url)
    try:
        yield
    except ImportError as error:
        package = "daskrecon[s3]" if url.startswith("s3") else "aiohttp" if is_http(url) else None
        remedy = f"Install {package}" if package else error
        raise InputError(f"{name}: its file system is not installed. {remedy}.") from None
    except (ValueError, TypeError, OSError) as error:  # some, such as SFTP, connect at once
        raise storage_error(error, name, "Check the URL and storage_options.") from None


def options_for(url: str, storage_options: Mapping[str, Any] | None) -> dict[str, Any]:
    """The arguments for this URL's file system.

    A mapping under a protocol's name, as in `{"s3": {...}}`, is for that protocol alone. Any other
    key is for every protocol, except that HTTP is given only the keys that it knows.
    """
    import fsspec

    given = storage_options or _default_options.get() or {}
    protocols = {*fsspec.available_protocols(), *fsspec.registry}
    sections = {k: v for k, v in given.items() if k in protocols and isinstance(v, Mapping)}
    shared = {key: value for key, value in given.items() if key not in sections}
    # A URL such as zip://a.csv::s3://bucket/a.zip chains several file systems.
    first, *inner = (part.partition("://")[0] for part in url.split("::"))
    options = {
        # A cached listing would hide tonight's file, or another run's lock.
        "use_listings_cache": False,
        **(_known_to_http(shared) if is_http(url) else shared),
        **_section(first, sections),
        **{name: section for name in inner if (section := _section(name, sections))},
    }
    if is_http(url):
        from aiohttp import ClientTimeout

        # aiohttp's default allows five minutes in all, which would cut a large download short.
        timeout = ClientTimeout(sock_connect=SILENCE_SECONDS, sock_read=SILENCE_SECONDS)
        options["client_kwargs"] = {"timeout": timeout, **options.get("client_kwargs", {})}
    return options


def _section(protocol: str, sections: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """A protocol's own options, or else those of its other name, as with `gs` and `gcs`."""
    from fsspec.registry import known_implementations as known

    if protocol in sections:
        return dict(sections[protocol])
    if protocol in known and protocol != "http":  # a token meant for https must stay encrypted
        for name, section in sections.items():
            if name in known and known[name]["class"] == known[protocol]["class"]:
                return dict(section)
    return {}


def _known_to_http(options: Mapping[str, Any]) -> dict[str, Any]:
    """fsspec passes unknown keys on to each request, which then fails."""
    from aiohttp import ClientSession
    from fsspec.implementations.http import HTTPFileSystem

    def accepted(given: Mapping[str, Any], *functions: Any) -> dict[str, Any]:
        names = {name for each in functions for name in inspect.signature(each).parameters}
        return {key: value for key, value in given.items() if key in names}

    known = accepted(options, HTTPFileSystem.__init__, ClientSession._request)
    if isinstance(known.get("client_kwargs"), Mapping):  # S3 has a key of the same name
        known["client_kwargs"] = accepted(known["client_kwargs"], ClientSession.__init__)
    return known


def storage_error(error: BaseException, what: str, remedy: str = "") -> InputError | JobError:
    """The error to raise for a fault of storage: a JobError if a retry may help.

    `what` says what failed, as in "x.csv: cannot be read", and `remedy` how to mend a fault that
    will not pass.
    """
    if may_pass(error):
        return JobError(f"{what}: {cause(error)}. {RETRY}")
    if _http_status(error) in (401, 403) or type(error).__name__ == "NoCredentialsError":
        remedy = "Check the address, and the credentials in storage_options."
    elif any("unexpected keyword" in str(each) for each in _chain(error)):
        remedy = "Put each protocol's storage_options under its name, as in {s3: {...}}."
    return InputError(f"{what}: {cause(error)}. {remedy}".rstrip())


def is_storage_fault(error: BaseException) -> bool:
    """Whether a disk, a network or a storage library raised it. Not all of them use OSError."""
    library = type(error).__module__.partition(".")[0]
    return isinstance(error, OSError) or library in _CLIENT_LIBRARIES


def may_pass(error: BaseException) -> bool:
    """True of an outage or a full disk. False of a wrong path, a refusal or a bad certificate."""
    if (status := _http_status(error)) is not None and status >= 400:
        return status in (408, 429) or (status >= 500 and status != 501)
    chain = list(_chain(error))
    if any(isinstance(each, ssl.SSLCertVerificationError) for each in chain):
        return False
    return any(
        isinstance(each, socket.gaierror)
        or getattr(each, "errno", None) in _PASSING_ERRNOS
        or any(kind.__name__.endswith(_BROKEN_LINK) for kind in type(each).__mro__)
        for each in chain
    )


def cause(error: BaseException) -> str:
    """What the storage said, for a message."""
    for each in _chain(error):
        if type(each).__name__ == "ClientResponseError":  # aiohttp's text would repeat the URL
            return f"the server answered {each.status} {each.message}".strip()  # type: ignore[attr-defined]
    text = getattr(error, "strerror", None) or str(error) or type(error).__name__
    return without_secrets(text).rstrip(".")


def _http_status(error: BaseException) -> int | None:
    for each in _chain(error):
        response = getattr(each, "response", None)
        statuses = [getattr(each, name, None) for name in ("status", "status_code")]
        if isinstance(response, Mapping):  # botocore
            statuses.append(response.get("ResponseMetadata", {}).get("HTTPStatusCode"))
        elif type(each).__module__.startswith("gcsfs"):
            statuses.append(getattr(each, "code", None))
        for status in statuses:
            if isinstance(status, int):
                return status
    return None


def _chain(error: BaseException | None) -> Iterator[BaseException]:
    """An error, and those that led to it. Libraries wrap the one that tells what happened."""
    seen = set()
    while error is not None and id(error) not in seen:
        seen.add(id(error))
        yield error
        error = error.__cause__ or error.__context__
