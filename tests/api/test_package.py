"""The package shows its public names to people and to type checkers, and is cheap to import."""

import doctest
import inspect
import os
import pydoc
import re
import subprocess
import sys
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

import pytest
import shapely

import jma_ingest
from jma_ingest import api, cli
from jma_ingest.query.options import Query
from jma_ingest.synthetic import generate
from tests import small
from tests.deliveries import RUN
from tests.polygons import geojson
from tests.stores import load

CHECKOUT = Path(__file__).parents[2]
FUNCTIONS = [name for name in jma_ingest.__all__ if inspect.isfunction(getattr(jma_ingest, name))]


def section(function, title):
    """Return the text under one heading of a docstring in NumPy's style."""
    parts = re.split(r"(?m)^([\w ]+)\n-+\n", inspect.getdoc(function))
    return dict(zip(parts[1::2], parts[2::2], strict=True))[title]


def test_dir_lists_the_public_names_and_the_version():
    assert dir(jma_ingest) == sorted([*api.__all__, "__version__"])
    assert jma_ingest.__version__ == version("jma-ingest")
    with pytest.raises(AttributeError, match="no attribute 'lod'"):
        _ = jma_ingest.lod


def test_help_shows_every_public_name():
    text = pydoc.plain(pydoc.render_doc(jma_ingest))
    overview = text.partition("PACKAGE CONTENTS")[0]
    for name in jma_ingest.__all__:
        assert re.search(rf"(?m)^    (class )?{name}\(", text), name
    assert [name for name in FUNCTIONS if name not in overview] == []
    assert f"VERSION\n    {jma_ingest.__version__}" in text


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_function_is_documented_in_full(name):
    function = getattr(jma_ingest, name)
    headings = re.findall(r"(?m)^(\w+(?:, \w+)*) : ", section(function, "Parameters"))
    assert ", ".join(headings).split(", ") == list(inspect.signature(function).parameters)
    assert section(function, "Returns").strip()
    raised = re.findall(r"(?m)^\w+", section(function, "Raises"))
    assert raised
    assert set(raised) <= set(jma_ingest.__all__)
    assert f"jma_ingest.{name}(" in section(function, "Examples")


@pytest.mark.parametrize("function", [jma_ingest.point, jma_ingest.area, jma_ingest.grid])
def test_the_keywords_of_a_query_are_the_same_everywhere(function):
    headings = re.findall(r"(?m)^(\w+(?:, \w+)*) : ", section(function, "Other Parameters"))
    assert set(", ".join(headings).split(", ")) == set(Query.model_fields)
    assert set(api.query_options.QueryKeywords.__annotations__) == set(Query.model_fields)
    assert {*cli.asking.QueryOptions.__annotations__, "tz"} == set(Query.model_fields)


def test_the_examples_that_need_no_archive_run(inbox, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tar,) = generate("radar_tar", RUN.replace(year=2022, month=8, day=8, hour=0), inbox)
    found = {"jma_ingest": jma_ingest}
    geojson(tmp_path / "basins.geojson", [("Tama", shapely.box(139, 35.6, 139.4, 35.9))])
    for name in ("load", "open_store", "read_events", "read_grib", "point", "area", "grid"):
        for example in doctest.DocTestParser().get_examples(getattr(jma_ingest, name).__doc__):
            exec(example.source, found)
    assert found["report"].stores == {"radar_1km": 1}
    assert len(found["series"]) == 1
    assert found["basins"].place.values.tolist() == ["Tama"]
    assert found["wettest_days"].dims == ("time", "latitude", "longitude")
    assert len(found["values"]) == len(jma_ingest.read_grib(tar))


def test_mypy_tells_a_misspelt_name_from_a_right_one(tmp_path):
    snippet = tmp_path / "snippet.py"
    lines = [
        "import jma_ingest",
        "jma_ingest.lod('inbox', 'stores')",
        "jma_ingest.load('inbox', 'stores', config={'threads': 1}).okay",
        "release: str = jma_ingest.__version__",
        *(f"jma_ingest.{name}" for name in jma_ingest.__all__),
    ]
    snippet.write_text("\n".join(lines))
    # Run in the checkout, mypy finds the source and the cache that `make test` has filled.
    command = [sys.executable, "-m", "mypy", "--no-color-output", snippet]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    output = subprocess.run(command, capture_output=True, text=True, cwd=CHECKOUT, env=environment).stdout
    errors = re.findall(r'snippet.py:(\d+): error: .* has no attribute "(\w+)"', output)
    assert errors == [("2", "lod"), ("3", "okay")], output
    assert output.count("snippet.py:") == 2, output


def test_neither_the_package_nor_the_command_line_starts_with_heavy_imports():
    script = "import sys, jma_ingest, jma_ingest.cli; dir(jma_ingest); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True)
    assert set(done.stdout.split()) & {"importlib.metadata", "pydantic", "numpy", "httpx"} == set()


def test_the_exceptions_of_load(inbox, stores, tmp_path, small_config):
    file = small.frame(inbox, 0)
    with pytest.raises(jma_ingest.SettingsError, match="no such file"):
        jma_ingest.load(inbox / "absent", stores)
    with pytest.raises(jma_ingest.StorageError):
        jma_ingest.load(file, file / "stores")
    load(file, stores, small_config)
    (stores / ".state/ledger.sqlite").write_bytes(b"no database" * 100)
    with pytest.raises(jma_ingest.StoreError, match="ledger"):
        jma_ingest.load(file, stores)


def test_the_exceptions_of_reading(inbox, stores, small_config):
    file = small.frame(inbox, 0)
    load(file, stores, small_config)
    with pytest.raises(jma_ingest.SettingsError, match="no such store"):
        jma_ingest.open_store(stores / "absent.zarr")
    (stores / "radar_1km.zarr/zarr.json").write_text("{")
    with pytest.raises(jma_ingest.StoreError, match="damaged"):
        jma_ingest.open_store(stores / "radar_1km.zarr")
    file.write_bytes(file.read_bytes()[:-10])
    for path in (file, inbox / "absent"):
        with pytest.raises(jma_ingest.DeliveryError, match=path.name):
            jma_ingest.read_grib(path)


def test_the_exceptions_of_read_events(inbox, stores, tmp_path, small_config):
    load(small.frame(inbox, 0), stores, small_config)
    cursor = tmp_path / "job.cursor"
    with pytest.raises(jma_ingest.SettingsError, match="no kind of event"):
        jma_ingest.read_events(stores, kind="done")
    with closing(jma_ingest.read_events(stores, cursor=cursor)) as first_reader:
        next(first_reader)
        with pytest.raises(jma_ingest.BusyError):
            next(jma_ingest.read_events(stores, cursor=cursor))
    cursor.write_text("damaged")
    with pytest.raises(jma_ingest.CursorError):
        next(jma_ingest.read_events(stores, cursor=cursor))
