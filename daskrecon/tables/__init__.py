"""Users' files in, tables out. One reader serves every command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from daskrecon.tables.hierarchies import read_edges, read_hierarchy
    from daskrecon.tables.reading import read_base, read_forecasts, read_values

# Imported on first use, so that a config can be checked without Arrow or xarray.
_HOMES = {
    "read_base": "reading",
    "read_edges": "hierarchies",
    "read_forecasts": "reading",
    "read_hierarchy": "hierarchies",
    "read_values": "reading",
}

__all__ = ["read_base", "read_edges", "read_forecasts", "read_hierarchy", "read_values"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
