"""/api/point and /api/area give the tables of the commands, whose values are tested elsewhere."""

import csv
import io
import json

import httpx
import pytest
import shapely

from jma_ingest.errors import TooCostlyError
from jma_ingest.geo.shapes import Shape
from jma_ingest.query.options import Query
from jma_ingest.query.planning import plan_query
from jma_ingest.server import limits
from tests.deliveries import RUN
from tests.polygons import geojson
from tests.processes import run_here
from tests.server.conftest import AREAS, AWKWARD_NAME
from tests.server.serving import served
from tests.stores import open_store

ENSEMBLE = "epsg_japan_surface"
PLACE = {"lat": 37, "lon": 138}
QUERIES = [
    {"store": ["radar_1km"]},
    {"store": ["radar_1km"], "sum": ["1h", "2h"], "every": "10min", "allow_missing": "20%", "tz": "JST"},
    {"store": ["radar_1km"], "sum": "1h", "peak": "all", "start": "latest-1h"},
    {"store": ["radar_1km"], "peak": "all"},
    {"store": [ENSEMBLE], "units": "familiar", "member": [-1, 1]},
    {"store": [ENSEMBLE], "run": "all", "lead": "3h..6h", "var": "precipitation", "percentile": [10, 90]},
    {"store": [ENSEMBLE], "run": "2024-01-10T12:00Z", "mean": True, "spread": True, "above": 5, "below": 7},
    {"store": ["radar_1km", f"{ENSEMBLE}_latest"], "sum": "3h"},
]


def command_for(name, installation, query):
    words = [name, *(installation.stores / f"{store}.zarr" for store in query["store"])]
    for option, values in query.items():
        flag = {"start": "--from", "end": "--to"}.get(option, "--" + option.replace("_", "-"))
        if option != "store":
            for value in values if isinstance(values, list) else [values]:
                words.append(flag if value is True else f"{flag}={value}")
    return words


def as_json_cell(cell):
    try:
        return float(cell)
    except ValueError:
        return cell or None


@pytest.mark.parametrize("query", QUERIES)
def test_a_point_is_the_commands_own_table_in_either_format(server, installation, query):
    printed = run_here(*command_for("point", installation, query | PLACE))
    as_csv = server.get("api/point", **query, **PLACE, format="csv")
    assert (as_csv.headers["content-type"], as_csv.text) == ("text/csv; charset=utf-8", printed.stdout)
    header, *rows = csv.reader(io.StringIO(printed.stdout))
    table = server.json("api/point", **query, **PLACE)
    assert table["columns"] == header
    assert [[None if cell == "" else cell for cell in row] for row in table["rows"]] == [
        list(map(as_json_cell, row)) for row in rows
    ]
    assert len(table["warnings"]) == printed.stderr.count("WARNING")
    assert json.loads(as_csv.headers.get("jma-ingest-warnings", "[]")) == table["warnings"]


@pytest.mark.parametrize("query", [*QUERIES[:2], QUERIES[-1] | {"stat": "max", "min_cover": "90%"}])
def test_areas_are_the_commands_own_table(server, installation, query):
    printed = run_here(*command_for("area", installation, query), "--shapes", installation.shapes)
    assert server.get("api/area", **query, format="csv").text == printed.stdout


def test_the_json_has_the_stores_values_with_their_units_and_credit(server, installation):
    table = server.json("api/point", store="radar_1km", mesh="5538", tz="Asia/Tokyo")
    rates = open_store(installation.stores, "radar_1km").precipitation_rate.sel(latitude=37, longitude=139)
    stored = rates.sel(time=slice(RUN.replace(tzinfo=None), None)).values.tolist()
    assert [value for _, value in table["rows"]] == [None if value != value else value for value in stored]
    assert table["rows"][0][0] == "2024-01-10T21:00:00+09:00"
    assert table["units"] == {"precipitation_rate": "mm/h"}
    assert "気象庁" in table["attributes"]["attribution"]


def test_an_area_is_chosen_by_its_name_which_stays_text(server):
    query = {"store": "radar_1km", "name": AWKWARD_NAME, "time": "latest"}
    ((_, name, _),) = server.json("api/area", **query)["rows"]
    assert name == AWKWARD_NAME
    for_excel = server.get("api/area", **query, format="csv", bom=True)
    assert for_excel.content.startswith(b"\xef\xbb\xbftime,")
    assert list(csv.reader(io.StringIO(for_excel.text)))[1][1] == f"'{AWKWARD_NAME}"
    features = server.json("api/areas")["features"]
    assert [feature["properties"]["name"] for feature in features] == ["west", AWKWARD_NAME]
    assert "no area 'east'" in server.refusal("api/area", 404, store="radar_1km", name="east")


def test_each_client_gets_its_own_warnings_and_the_log_gets_none(server):
    with_gap = server.json("api/point", store="radar_1km", **PLACE, sum="1h")
    assert "gaps in the data leave 1 total" in with_gap["warnings"][0]
    assert server.json("api/point", store="radar_1km", **PLACE)["warnings"] == []
    assert "gaps" not in server.log()
    # The remedy works as it is written.
    remedy = with_gap["warnings"][0].partition("With ")[2].partition(",")[0]
    assert server.get(f"api/point?store=radar_1km&lat=37&lon=138&sum=1h&{remedy}").json()["warnings"] == []


@pytest.mark.parametrize(
    ("query", "status", "reason"),
    [
        ("lat=37&lon=138", 400, "give store=NAME"),
        ("store=radar_1km", 400, "give both lat and lon, or else mesh"),
        ("store=radar_1km&lat=37", 400, "give both lat and lon, or else mesh"),
        ("store=radar_1km&lat=0&lon=0", 400, "off the grid"),
        ("store=radar_1km&lat=nan&lon=138", 400, "lat: it should be a finite number"),
        ("store=radar_1km&lat=37&lat=38&lon=138", 400, "lat takes one value, and is given more than once"),
        ("store=radar_1km&mesh=5538&from=2024-01-10", 400, "no option from; the query takes var,"),
        ("store=radar_1km&mesh=5538&start=2024-01-10+09:00", 400, "write + as %2B"),
        ("store=radar_1km&mesh=5538&time=latest&start=latest", 400, "cannot go with start"),
        ("store=radar_1km&mesh=5538&every=1h", 400, "every says how often totals end, and so needs sum"),
        ("store=radar_1km&mesh=5538&percentile=101", 400, "percentile: it should be less than or equal"),
        ("store=radar_1km&mesh=5538&tz=../../etc/passwd", 400, "not a time zone"),
        ("store=radar_1km&mesh=5538&format=xml", 400, "format: it should be 'json' or 'csv'"),
        ("store=radar_1km&mesh=5538" + "&sum=1h" * 9, 400, "at most 8"),
        ("store=radar_2km&mesh=5538", 404, "there is no store 'radar_2km'"),
        ("store=../stores/radar_1km&mesh=5538", 404, "there is no store"),
        ("store=%00&mesh=5538", 404, "there is no store"),
        (f"store={'a' * 5000}&mesh=5538", 404, "there is no store"),
    ],
)
def test_a_wrong_query_is_refused_with_its_cause(server, query, status, reason):
    assert reason in server.refusal(f"api/point?{query}", status)


def test_a_store_is_never_opened_by_its_path_or_address(server, installation):
    for location in (installation.stores / "radar_1km.zarr", f"{server.url}stores/radar_1km.zarr"):
        server.refusal("api/point", 404, store=str(location), **PLACE)


def test_a_long_answer_arrives_whole(server, installation):
    query = {"store": [ENSEMBLE], "run": "all", "above": list(range(1000))}
    answer = httpx.get(f"{server.url}api/area", params=query | {"format": "csv"}, trust_env=False, timeout=90)
    assert len(answer.content) == int(answer.headers["content-length"]) > 2**18
    assert (
        answer.text
        == run_here(*command_for("area", installation, query), "--shapes", installation.shapes).stdout
    )


def test_an_area_off_the_grid_is_empty_unless_it_is_alone(installation, tmp_path, server):
    shapes = geojson(tmp_path / "areas.geojson", [("far", shapely.box(150, 20, 151, 21)), AREAS[0]])
    query = {"store": "radar_1km", "time": "latest"}
    with served(installation.stores, "--shapes", shapes) as other:
        table = other.json("api/area", **query)
        assert "far at 20.5 N 150.5 E is off the grid" in other.refusal("api/area", 400, name="far", **query)
        assert "off the grid" not in other.log()
    assert table["rows"][0][1:] == ["far", None]
    assert table["rows"][1:] == server.json("api/area", name="west", **query)["rows"]
    assert table["warnings"] == [
        "1 of 2 areas is off the grid (35 to 40 N and 135 to 142 E), and so left empty: far"
    ]


def test_an_area_off_the_grid_does_not_count_towards_the_limit_on_cells(installation, monkeypatch):
    monkeypatch.setattr(limits, "_MOST_CELLS_OF_AREAS", 10)
    plan = plan_query([str(installation.stores / "radar_1km.zarr")], Query.of())
    limits.check_areas(plan, [Shape(*AREAS[0]), Shape("far", shapely.box(0, 0, 50, 50))])
    with pytest.raises(TooCostlyError, match="the areas cover 19 cells"):
        limits.check_areas(plan, [Shape(*AREAS[0]), Shape("near", shapely.box(135, 35, 140, 37))])
