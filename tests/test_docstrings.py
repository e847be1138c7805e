"""Every public function is documented in full, and every example in a docstring runs."""

import doctest
import importlib
import inspect
import re
from operator import attrgetter
from pathlib import Path

import pytest

import daskrecon as dr
from tests.test_public_names import SIGNATURES

PACKAGE = Path(dr.__file__).parent
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in PACKAGE.rglob("*.py")
    if ">>> " in path.read_text("utf-8")
)


@pytest.mark.parametrize("name", SIGNATURES)
def test_it_has_its_arguments_its_result_and_an_example(name):
    function = attrgetter(name)(dr)
    text = inspect.getdoc(function)
    assert all(part in text for part in ("\nArgs:", "\nReturns:", ">>> "))
    listed = re.findall(r"^    ([a-z*][\w*, ]*): ", text.partition("Returns:")[0], re.M)
    described = {argument.strip("* ") for line in listed for argument in line.split(",")}
    assert described == set(inspect.signature(function).parameters) - {"self"}


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_its_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    failed, attempted = doctest.testmod(importlib.import_module(module))
    assert attempted and not failed
