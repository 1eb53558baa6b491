"""The architecture page names functions and packages, and must be changed when they are."""

import re
import tomllib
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


def test_the_table_of_packages_shows_the_order_that_is_enforced():
    contracts = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
    enforced = [set(layer.split(" | ")) for layer in contracts[-1]["layers"]]
    section = PAGE.split("## Packages")[1].split("\n## ")[0]
    first_cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    assert [set(re.findall(r"`(\w+)`", cell)) for cell in first_cells] == enforced


def test_every_package_among_the_stores_is_named():
    packages = {file.parent.name for file in CHECKOUT.glob("ingest/jma_ingest/stores/*/__init__.py")}
    assert packages
    assert {package for package in packages if f"`{package}`" not in PAGE} == set()
