"""The architecture page names functions and packages, and must be changed when they are."""

import re
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]
PAGE = (CHECKOUT / "docs/architecture.md").read_text()
STEPS = re.findall(r"\| `([\w.]+)` in \[([\w/]+)\.py\]", PAGE)


def test_the_route_has_its_steps():
    assert len(STEPS) >= 7


@pytest.mark.parametrize(("name", "path"), STEPS)
def test_each_step_names_a_function_of_the_file_that_it_links_to(name, path):
    module = import_module("jma_ingest." + path.replace("/", "."))
    function = reduce(getattr, name.split("."), module)
    assert function.__module__ == module.__name__


@pytest.mark.parametrize("folder", ["ingest/jma_ingest", "ingest/jma_ingest/stores"])
def test_every_package_is_named(folder):
    packages = {file.parent.name for file in (CHECKOUT / folder).glob("*/__init__.py")}
    assert packages
    assert {package for package in packages if f"`{package}`" not in PAGE} == set()
