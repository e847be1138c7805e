"""What we raise and warn, and the wording that messages share."""

import difflib
import math
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice

# A password may hold a slash or a space. The pattern skips a port, and the :: that chains URLs.
_USER_AND_PASSWORD = re.compile(r"(?<=://)[^/@:\s]*:(?!\d+[/\s]|:)[^@]*@")
# Azure names the container before an @.
_USER = re.compile(r"(?<=://)(?<!abfs://|wasb://)(?<!abfss://|wasbs://)[^/\s]*@")


class InputError(ValueError):
    """Bad config or input, or an output that is not ours to write. Nothing was changed."""


class JobError(RuntimeError):
    """The job failed or was interrupted. Finished work is kept, and a rerun resumes."""


class DaskreconWarning(UserWarning):
    """Something in the input or the results that the user should know about."""


_held_back: ContextVar[list[str] | None] = ContextVar("held_back", default=None)


def warn(message: str) -> None:
    if (held := _held_back.get()) is None:
        warnings.warn(message, DaskreconWarning, stacklevel=3)
    else:
        held.append(message)


@contextmanager
def warnings_held_back() -> Iterator[list[str]]:
    """Collect this thread's warnings. Python's own `catch_warnings` would take every thread's."""
    messages: list[str] = []
    token = _held_back.set(messages)
    try:
        yield messages
    finally:
        _held_back.reset(token)


def without_secrets(text: str) -> str:
    """Drop the password, the token or the signature from each URL in a path or a message."""
    if "://" not in text:
        return text
    return re.sub(r"\?.*=.*", "", _USER.sub("", _USER_AND_PASSWORD.sub("", text)))


def suggest(name: object, known: Iterable[object]) -> str:
    """Return " Did you mean 'x'?" for the nearest known name, or "" if none is near."""
    by_folded = {str(option).casefold(): str(option) for option in known}
    nearest = difflib.get_close_matches(str(name).casefold(), by_folded, n=1, cutoff=0.5)
    return f" Did you mean {by_folded[nearest[0]]!r}?" if nearest else ""


def not_in_hierarchy(unknown: Sequence[str], known: Iterable[str]) -> str:
    return (
        f"the series {listing(unknown)} {'is' if len(unknown) == 1 else 'are'} not in the "
        f"hierarchy.{suggest(unknown[0], known)} Correct the name, or add it."
    )


def counted(n: float, noun: str) -> str:
    return f"{n:,.0f} {noun}{'' if n == 1 or noun.endswith('s') else 's'}"


def extent(sizes: Mapping[str, int]) -> str:
    """As in "60 reconciliations (time: 30, horizon: 2)"."""
    each = ", ".join(f"{dim}: {size:,}" for dim, size in sizes.items())
    return f"{counted(math.prod(sizes.values()), 'reconciliation')} ({each})"


def listing(names: Iterable[object], most: int = 5) -> str:
    """Quote the first few names, and count the rest."""
    remaining = iter(names)
    shown = ", ".join(repr(str(name)) for name in islice(remaining, most))
    rest = sum(1 for _ in remaining)
    return f"{shown} and {rest:,} more" if rest else shown
