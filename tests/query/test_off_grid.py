"""Among several places or areas, one that is off the grid is empty, and changes nothing else."""

import numpy as np
import pytest
import shapely
import xarray as xr

import jma_ingest
from jma_config.values import SettingsError
from jma_ingest.geo.coverage import Mesh
from jma_ingest.geo.places import OffGridError, Place
from jma_ingest.geo.shapes import Shape
from jma_ingest.query.options import Query
from jma_ingest.query.planning import plan_query
from jma_ingest.query.tables import Table
from tests.deliveries import write
from tests.polygons import geojson
from tests.processes import run_here
from tests.query.worlds import PLACES, make_world

FAR = 24.3, 154.0
RIM = 40.5, 140.0
"""This is on the grid of the store `coarse`, and off that of the others."""


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    return make_world(tmp_path_factory.mktemp("world"), 0)


def places_file(folder, places):
    rows = [f"{name},{latitude},{longitude}\n" for name, (latitude, longitude) in places.items()]
    return write(folder / "places.csv", ("name,lat,lon\n" + "".join(rows)).encode())


def shapes_file(folder, places):
    squares = [(name, shapely.box(x - 0.2, y - 0.2, x + 0.2, y + 0.2)) for name, (y, x) in places.items()]
    return geojson(folder / "areas.geojson", squares)


@pytest.fixture(params=["place", "area"])
def noun(request):
    return request.param


@pytest.fixture
def ask(noun, world, tmp_path, caplog):
    """Give a function that asks at places or over squares around them. It also returns the warnings."""

    def ask(names, places, **options):
        stores = [world.with_series / f"{name}.zarr" for name in names]
        caplog.clear()
        if noun == "place":
            dataset = jma_ingest.point(stores, places=places_file(tmp_path, places), **options)
        else:
            dataset = jma_ingest.area(stores, shapes_file(tmp_path, places), **options)
        return dataset, [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]

    return ask


@pytest.mark.parametrize(
    ("stores", "options"),
    [
        (["radar_1km"], {}),
        (["radar_1km"], {"sum": "1h"}),
        (["slow"], {"sum": "24h", "every": "3h", "peak": "month", "allow_missing": 0.5}),
        (["model"], {"run": "all", "sum": "3h"}),
        (["ensemble"], {}),
        (["ensemble"], {"sum": "12h", "mean": True, "percentile": 90, "above": 1, "allow_missing": 0.5}),
        (["radar_1km", "ensemble"], {"sum": "6h", "spread": True}),
        (["radar_1km", "coarse"], {"sum": "3h", "peak": "all", "allow_missing": 1}),
    ],
)
def test_the_others_get_the_same_values_and_warnings(ask, noun, stores, options):
    without, usual_warnings = ask(stores, PLACES, **options)
    found, warnings = ask(stores, {"far": FAR, **PLACES, "pole": (-80, 0)}, **options)
    assert found.place.values.tolist() == ["far", *PLACES, "pole"]
    xr.testing.assert_equal(found.sel(place=list(PLACES)), without)
    by_place = [values for values in found.data_vars.values() if "place" in values.dims]
    assert by_place[0].notnull().any()
    assert all(values.sel(place=["far", "pole"]).isnull().all() for values in by_place)
    (warning,) = set(warnings) - set(usual_warnings)
    assert warning.startswith(f"2 of 6 {noun}s are off the grid")
    assert warning.endswith(": far, pole")
    assert len(warnings) == len(usual_warnings) + 1


@pytest.mark.parametrize("stores", [["radar_1km", "coarse"], ["coarse", "radar_1km"]])
def test_what_is_off_one_of_the_joined_grids_is_always_empty(ask, stores):
    places = {"rim": RIM, "middle": PLACES["middle"]}
    found, warnings = ask(stores, places, sum="1h")
    assert found.precipitation_sum_1h.sel(place="rim").isnull().all()
    assert "is off the grid of radar_1km (34.25 to 40 N and 135 to 143.75 E)" in "".join(warnings)
    alone, _ = ask(["coarse"], places, sum="1h")
    assert alone.precipitation_sum_1h.sel(place="rim").notnull().any()
    with pytest.raises(SettingsError, match=r"rim at 40\.5 N 140 E is off the grid, .* that of radar_1km"):
        ask(stores, {"rim": RIM}, sum="1h")


def test_it_is_an_error_if_nothing_is_left(ask, noun):
    with pytest.raises(SettingsError, match=r"^far at 24\.3 N 154 E is off the grid"):
        ask(["radar_1km"], {"far": FAR})
    with pytest.raises(SettingsError, match=f"none of the 2 {noun}s is on the grid: far at"):
        ask(["radar_1km"], {"far": FAR, "rim": RIM})


def test_the_commands_print_empty_cells_and_name_the_first_few(world, tmp_path, noun):
    places = {"middle": PLACES["middle"]} | {f"far{number}": FAR for number in range(7)}
    command, flag, file = (
        ("point", "--places", places_file) if noun == "place" else ("area", "--shapes", shapes_file)
    )
    done = run_here(command, world.plain / "slow.zarr", flag, file(tmp_path, places), "--time", "latest")
    assert [line.split(",", 1)[1] for line in done.stdout.splitlines()[2:]] == [f"far{n}," for n in range(7)]
    assert done.stderr.count("WARNING") == 1
    assert f"7 of 8 {noun}s are off the grid" in done.stderr
    assert "left empty: far0, far1, far2, far3, far4, ..." in done.stderr


def test_no_cell_is_read_for_a_place_off_the_grid(world):
    plan = plan_query([str(world.plain / "radar_1km.zarr")], Query.of())
    (region,) = Table.at_places(plan, [Place("far", *FAR), Place("corner", 40, 135)]).regions
    assert np.array(region).tolist() == [[0], [0]]


def test_a_rectangle_may_reach_the_grid_just_if_it_covers_a_cell(world):
    mesh = Mesh(plan_query([str(world.plain / "radar_1km.zarr")], Query.of()).question.layouts[0].geometry)
    random, outcomes = np.random.default_rng(0), []
    for west, south in random.uniform((120, 25), (150, 45), (60, 2)):
        turn = 360 * random.integers(-1, 1)
        shape = Shape("a", shapely.box(west + turn, south, west + turn + 6, south + 4))
        try:
            outcomes.append(bool(mesh.coverage(shape).cells.size))
        except OffGridError:
            outcomes.append(False)
        assert mesh.may_reach(shape) == outcomes[-1]
    assert set(outcomes) == {False, True}
