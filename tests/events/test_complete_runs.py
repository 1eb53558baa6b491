"""A run is announced as complete once, exactly when its last part has come."""

import json
import random
import time
from collections import Counter
from datetime import timedelta

import pytest

import jma_ingest
from jma_config.settings import load_settings
from jma_config.values import SettingsError
from jma_ingest.synthetic import PRODUCTS, generate, guidance_csv
from jma_ingest.synthetic.grib2 import Surface
from tests import small
from tests.deliveries import RAIN, RUN, TEMPERATURE, deliver, flat, hours, stamp, write
from tests.events.reading import (
    HUMIDITY,
    MODEL,
    SETTINGS,
    events,
    gist,
    model_fields,
    model_file,
    run_at,
)
from tests.processes import SOAK, call, run_here
from tests.stores import load, open_store

PLACE = "--lat", 37, "--lon", 138
SEA_LEVEL_PRESSURE = (0, 3, 1)


def complete(stores):
    return [event["time"] for event in jma_ingest.read_events(stores, kind="complete")]


def newest_complete(stores, store="model"):
    return json.loads((stores / f"{store}.zarr/zarr.json").read_text())["attributes"].get(
        "newest_complete_run"
    )


def attribute_of(run):
    return run_at(run).removesuffix("Z")


def split(fields, chance, cuts):
    """Cut some fields in two by lead, member or variable, and each half again, up to `cuts` times."""
    axis = chance.randrange(3)
    labels = sorted({field[axis] for field in fields})
    if not cuts or len(labels) == 1:
        return [fields]
    chosen = chance.sample(labels, chance.randrange(1, len(labels)))
    halves = ([field for field in fields if (field[axis] in chosen) == side] for side in (True, False))
    return [part for half in halves for part in split(half, chance, cuts - 1)]


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(300 if SOAK else 8))
def test_complete_comes_exactly_with_the_last_part(inbox, stores, config, monkeypatch, seed):
    """The parts include leads beyond the reach, which no run needs, and some come twice or are corrected."""
    chance = random.Random(seed)
    monkeypatch.setattr("jma_ingest.plan.planner.FORMAT_VERSION", 1 + seed % 2)
    settings = config(MODEL + 'reach = { "12" = "12h", "00" = "6h" }')
    needed = {0: model_fields(), 12: model_fields(leads=(0, 6)), 24: model_fields()}
    parts = [(run, part) for run in needed for part in split(model_fields(leads=(0, 6, 12, 18)), chance, 3)]
    parts += chance.sample(parts, 3)
    chance.shuffle(parts)

    delivered, expected = {run: set() for run in needed}, []
    while parts:
        count = chance.choice([1, 1, 1, 3])
        batch, parts = parts[:count], parts[count:]
        load([model_file(inbox, *part, version=chance.randrange(2)) for part in batch], stores, settings)
        for run, part in batch:
            delivered[run].update(part)
        expected += [run for run in needed if run not in expected and delivered[run].issuperset(needed[run])]
        assert Counter(complete(stores)) == Counter(map(run_at, expected))
        attribute = attribute_of(max(expected)) if expected else None
        assert newest_complete(stores) == attribute
        assert newest_complete(stores, "model_latest") == attribute
    assert len(expected) == 3


def test_one_field_keeps_a_run_from_being_complete(inbox, stores, settings):
    last = (6, 1, HUMIDITY)
    load(model_file(inbox, 0, [field for field in model_fields() if field != last]), stores, settings)
    assert complete(stores) == []
    load(model_file(inbox, 0, [last]), stores, settings)
    assert gist(events(stores))[-2:] == [("stored", run_at(0)), ("complete", run_at(0))]


@pytest.mark.parametrize(
    "opener", [open_store, lambda stores, name: jma_ingest.open_store(stores / f"{name}.zarr")]
)
def test_the_attribute_selects_the_run_in_xarray(inbox, stores, settings, opener):
    load([model_file(inbox, 0), model_file(inbox, 12, leads=[0])], stores, settings)
    runs = opener(stores, "model")
    chosen = runs.sel(init_time=runs.attrs["newest_complete_run"])
    assert chosen.init_time.ndim == 0
    assert chosen.init_time == stamp(RUN)


def test_what_select_leaves_out_is_not_awaited(inbox, stores, config):
    settings = config(SETTINGS + 'select = { members = [0], variables = ["precipitation"] }')
    load(model_file(inbox, 0, members=[0], codes=[RAIN]), stores, settings)
    assert complete(stores) == [run_at(0)]


def test_a_reach_beyond_the_listed_leads_needs_its_own_lead(inbox, stores, config):
    settings = config(MODEL + 'reach = "60h"')
    load(model_file(inbox, 0, leads=range(0, 49, 6)), stores, settings)
    assert complete(stores) == []
    load(model_file(inbox, 0, leads=[60]), stores, settings)
    assert complete(stores) == [run_at(0)]


def test_three_earlier_runs_of_the_same_hour_set_the_standard(inbox, stores, config):
    settings = config(MODEL)
    for run in (0, 12, 24, 36, 48):
        load(
            model_file(inbox, run, leads=[0, 6, 12, 18] if run == 0 else [0, 6], members=[0, 1]),
            stores,
            settings,
        )
    load(model_file(inbox, 60, leads=[0, 6], members=[0, 1]), stores, settings)
    load(model_file(inbox, 72, leads=[0, 6], members=[0]), stores, settings)
    load(model_file(inbox, 72, leads=[0, 6], members=[1], codes=[TEMPERATURE, RAIN]), stores, settings)
    assert complete(stores) == []
    load(model_file(inbox, 72, leads=[0, 6], members=[1], codes=[HUMIDITY]), stores, settings)
    assert complete(stores) == [run_at(72)]


def test_the_setting_goes_before_the_earlier_runs(inbox, stores, settings):
    load([model_file(inbox, run, leads=[0, 6]) for run in (0, 24, 48, 72)], stores, settings)
    assert complete(stores) == []


def test_the_earlier_runs_go_before_the_catalog(inbox, stores):
    for day in range(4):
        generate("tornado_nowcast", RUN + timedelta(days=day), inbox, leads=[timedelta(0)])
    load(inbox, stores)
    assert complete(stores) == [run_at(72)]


@pytest.mark.parametrize(("run", "reach"), [(0, 432), (12, 264)])
def test_the_catalog_knows_how_far_the_global_ensemble_goes(inbox, stores, config, run, reach):
    settings = config('[select]\nmembers = [0]\nvariables = ["precipitation"]')
    for leads, expected in ((range(0, reach, 3), []), ([reach], [run_at(run)])):
        time = RUN + timedelta(hours=run)
        files = generate("epsg_japan_surface", time, inbox, leads=hours(*leads), members=[0], codes=[RAIN])
        load(files, stores, settings)
        assert complete(stores) == expected


FORECASTS = [name for name, entry in load_settings().catalog.products.items() if entry.built_in_reach]
WITHOUT_RADIATION = {"lfm_surface", "meps_surface", "gsm_japan_surface", "gsm_japan_20km_surface"}
"""The catalog lists radiation for these products, and the generated files have none."""


@pytest.mark.integration
@pytest.mark.parametrize("name", sorted(set(FORECASTS).intersection(PRODUCTS) - WITHOUT_RADIATION))
def test_jmas_own_mix_of_variables_and_levels_is_complete(inbox, stores, config, name):
    """Only the first two leads are made, and one member. The last file to come decides."""
    entry = load_settings().catalog.products[name]
    leads = [timedelta(seconds=lead) for lead in entry.leads[:2]]
    members = "\nselect.members = [0]" if entry.members else ""
    settings = config(
        f'[select]\nproducts = ["{name}"]\n[products.{name}]\nreach = "{entry.leads[1]}s"{members}'
    )
    start = RUN + timedelta(seconds=entry.offset or 0)
    *first, last = generate(name, start, inbox, leads=leads, members=[0], full=name == "eps1_members")
    if first:
        load(first, stores, settings)
        assert complete(stores) == []
    load(last, stores, settings)
    assert complete(stores)[-1] == f"{start:%FT%TZ}"


@pytest.mark.parametrize("name", ["epsg_reforecast_japan_surface", "epsg_reforecast_japan_pressure"])
def test_a_reforecast_is_complete_with_13_members_to_432_hours(inbox, stores, config, name):
    settings = config(f'[select]\nvariables = ["sea_level_pressure", "temperature"]\nproducts = ["{name}"]')
    leads = hours(*range(0, 433, 3 if name.endswith("surface") else 6))
    parts = (leads[:-1], range(-6, 7)), (leads[-1:], range(-6, 6)), (leads[-1:], [6])
    for part_leads, members in parts:
        assert not stores.exists() or complete(stores) == []
        choice = {"leads": part_leads, "members": members, "codes": [SEA_LEVEL_PRESSURE, TEMPERATURE]}
        load(generate(name, RUN, inbox, **choice), stores, settings)
    assert complete(stores) == [run_at(0)]


@pytest.mark.parametrize(("setting", "last"), [("", 12), ('sent_members = "-11..13"', 13)])
def test_a_run_of_the_one_month_ensemble_is_complete_with_25_members(inbox, stores, config, setting, last):
    """Each file holds two runs, which together make up the ensemble."""
    entry = '[products.eps1_members]\nreach = "1d"\nselect.variables = ["sea_level_pressure"]\n'
    settings = config(entry + setting)
    for members, expected in ((range(last - 24, last), []), ([last], [run_at(-24), run_at(0)])):
        choice = {"leads": hours(0, 24), "members": members, "codes": [SEA_LEVEL_PRESSURE]}
        load(generate("eps1_members", RUN, inbox, full=True, **choice), stores, settings)
        assert complete(stores) == expected


def test_sent_members_says_which_members_a_run_needs(inbox, stores, config):
    settings = config(MODEL + 'reach = "12h"\nsent_members = [0, 1]')
    for members, expected in (([-1, 0], []), ([1], [run_at(0)])):
        load(model_file(inbox, 0, model_fields(members=members)), stores, settings)
        assert complete(stores) == expected
    load(model_file(inbox, 12, model_fields(members=[0, 1])), stores, settings)
    assert complete(stores) == [run_at(0), run_at(12)]


def test_a_real_nowcast_is_complete_by_the_catalog(samples, stores):
    load(samples.glob("jma/*NOWC_GPV_Ggis10km*"), stores)
    assert [event["kind"] for event in events(stores)] == ["stored", "complete"]


def test_real_rain_forecasts_are_complete_by_the_catalog(samples, stores):
    report = load(samples.glob("jma/*SRF_GPV_Ggis1km_Prr60lv*FH01-06*"), stores)
    assert len(complete(stores)) == report.stored > 0


def test_a_level_that_no_variable_has_is_awaited(inbox, stores, config):
    settings = config(
        '[products.aloft]\nfiles = ["ALOFT_*"]\nkind = "forecast"\nstep = "12h"\nleads = ["0h"]\n'
        'reach = "0h"\nlevels = [850, 500]\nvariables = ["temperature", "relative_humidity"]'
    )
    parts = {850: (TEMPERATURE, HUMIDITY), 500: (TEMPERATURE,)}
    for (level, codes), expected in zip(parts.items(), ([], [run_at(0)]), strict=True):
        fields = [flat(1, each, small.GRID, member=None, surface=Surface.pressure(level)) for each in codes]
        load(deliver(inbox, fields, f"ALOFT_{level}.bin"), stores, settings)
        assert complete(stores) == expected


def test_guidance_is_complete_with_its_last_region(inbox, stores):
    files = [
        write(inbox / name, text.encode())
        for name, text in (guidance_csv(RUN, region, leads=hours(24)) for region in range(1, 35))
    ]
    load(files[1:], stores)
    assert complete(stores) == []
    load(files[0], stores)
    assert complete(stores) == [run_at(0)]
    assert newest_complete(stores, "eps1_guidance") == attribute_of(0)
    call("verify", "--stores", stores)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("[products.msm_surface]\nreach = 39", "products.msm_surface.reach: give a unit"),
        ('[products.msm_surface]\nreach = { "24" = "39h" }', "'24' is not an hour in UTC"),
        ('[products.msm_surface]\nreach = ["39h"]', "is not a duration"),
        ('[products.radar_1km]\nreach = "1h"', 'only a product of the kind "forecast" has a `reach`'),
    ],
)
def test_a_wrong_reach_is_explained(config, line, message):
    with pytest.raises(SettingsError, match=message):
        load_settings(config(line))


def test_a_complete_run_stays_so_through_a_move_and_goes_with_pruning(inbox, stores, settings):
    load([model_file(inbox, 0), model_file(inbox, 12, leads=[0])], stores, settings)
    load(model_file(inbox, -48), stores, settings)
    load(model_file(inbox, 0, leads=[18]), stores, settings)
    assert complete(stores) == [run_at(0), run_at(-48)]
    assert newest_complete(stores) == attribute_of(0)
    call("prune", "--older-than", f"{int(time.time() - RUN.timestamp()) - 3600}s", "--stores", stores)
    assert newest_complete(stores) is None
    assert newest_complete(stores, "model_latest") is None
    call("verify", "--stores", stores, "--config", settings)


@pytest.mark.parametrize("store", ["model", "model_latest"])
def test_repair_mends_a_wrong_attribute(inbox, stores, settings, store):
    load([model_file(inbox, 0), model_file(inbox, 24, leads=[0])], stores, settings)
    root = stores / f"{store}.zarr/zarr.json"
    sound = root.read_text()
    root.write_text(sound.replace(attribute_of(0), attribute_of(24)))
    flags = "--stores", stores, "--config", settings
    assert f"{store}.zarr/zarr.json: its `newest_complete_run` is wrong" in call("verify", *flags, status=1)
    call("repair", *flags)
    assert root.read_text() == sound


def test_a_damaged_table_of_progress_keeps_no_delivery_out(inbox, stores, settings):
    load(model_file(inbox, 0), stores, settings)
    (stores / "model.zarr/present/progress.0").write_bytes(b"damaged")
    assert "cannot tell whether" in run_here("point", stores / "model.zarr", *PLACE).stderr
    load([model_file(inbox, 0, leads=[18]), model_file(inbox, 12)], stores, settings)
    assert complete(stores) == [run_at(0), run_at(12)]
    call("verify", "--stores", stores, "--config", settings)


def test_stores_go_back_and_forth_between_releases(second_release, inbox, stores, config):
    def nowcast(step, **choice):
        return generate("tornado_nowcast", small.frame_time(step), inbox, **choice)[0]

    store = stores / "tornado_nowcast.zarr"
    second_release("load", nowcast(0, full=True), nowcast(1, leads=hours(0)), "--stores", stores)
    assert "gives that of 2024-01-10T12:00:00" in run_here("point", store, *PLACE).stderr
    assert len(call("point", store, *PLACE, "--run", "complete").splitlines()) == 1 + 7
    call("verify", "--stores", stores)

    load(nowcast(2, leads=hours(0)), stores)
    assert newest_complete(stores, "tornado_nowcast") == attribute_of(0)
    assert newest_complete(stores, "tornado_nowcast_latest") == attribute_of(0)
    assert complete(stores) == []

    second_release("load", nowcast(3, full=True), "--stores", stores)
    call("verify", "--stores", stores)
    load(nowcast(4, leads=hours(0)), stores)
    assert newest_complete(stores, "tornado_nowcast") == "2024-01-10T12:30:00"


def test_the_commands_that_read_warn_of_a_partial_run_and_can_avoid_it(inbox, stores, tmp_path, settings):
    load([model_file(inbox, 0), model_file(inbox, 12, leads=[0, 6])], stores, settings)
    store = stores / "model.zarr"
    commands = [["point", store, *PLACE]]
    commands += [
        [name, store, "-o", tmp_path / file] for name, file in (("plot", "a.png"), ("export", "a.nc"))
    ]
    for command in commands:
        warning = run_here(*command, "--tz", "UTC").stderr
        assert "the newest run, of 2024-01-11T00:00:00+00:00, is not complete" in warning
        assert "`--run complete` gives that of 2024-01-10T12:00:00+00:00" in warning
        assert run_here(*command, "--run", "complete").stderr == ""
    assert call(*commands[0], "--run", "complete") == call(*commands[0], "--run", run_at(0))
    for run in ("all", run_at(12)):
        assert run_here(*commands[0], "--run", run).stderr == ""
    load(model_file(inbox, 12, leads=[12]), stores, settings)
    assert run_here(*commands[0]).stderr == ""


def test_a_store_without_a_complete_run_says_so(inbox, stores, settings):
    load(model_file(inbox, 0, leads=[0]), stores, settings)
    command = "point", stores / "model.zarr", *PLACE
    assert "is not complete" in run_here(*command).stderr
    assert "has no complete run" in run_here(*command, "--run", "complete", status=2).stderr
