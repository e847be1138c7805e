"""The codes in the variables `status` and `effect`."""

from enum import IntEnum
from typing import Any


class Status(IntEnum):
    pending = 0
    ok = 1
    low_ess = 2
    missing_forecast = 3
    incompatible = 4


class Effect(IntEnum):
    none = 0
    combination = 1
    shift_down = 2
    shift_up = 3


def count_flags(status: Any) -> dict[str, int]:
    """How often each flag occurs in an array of statuses."""
    return {flag.name: int((status == flag).sum()) for flag in Status}
