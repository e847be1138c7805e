"""The table of methods. A method's module is imported only when a config names it."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from daskrecon.errors import suggest
from daskrecon.methods.method import Method

# Each name is also that of the module in this package which holds the class.
METHODS = {
    "bottom_up": "BottomUp",
    "importance": "Importance",
    "exact": "Exact",
    "mcmc": "Mcmc",
    "top_down": "TopDown",
    "proportions": "Proportions",
    "gaussian": "Gaussian",
    "projection": "Projection",
    "student_t": "StudentT",
}


def method_class(name: str) -> type[Method]:
    return getattr(import_module(f"daskrecon.methods.{name}"), METHODS[name])


def parse_method(given: Any) -> Any:
    """A method from its name, or from a mapping with its options, as a config gives them."""
    given = {"name": given} if isinstance(given, str) else given
    if isinstance(given, Method):
        return given
    if not isinstance(given, Mapping) or "name" not in given:
        raise ValueError("give a method's name, or a mapping with the key `name` and its options.")
    name = given["name"]
    if not isinstance(name, str) or name not in METHODS:
        raise ValueError(
            f"unknown method {name!r}.{suggest(name, METHODS)} "
            f"The methods are {', '.join(METHODS)}."
        )
    return method_class(name).model_validate({"label": name, **given})
