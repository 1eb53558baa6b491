"""Steps of rain tile their run, whatever arrives when."""

import random
from datetime import timedelta
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr

from jma_ingest.synthetic import generate
from jma_ingest.synthetic.grib2 import Field, Grid
from tests import small
from tests.deliveries import JAPAN, RAIN, RUN, deliver, flat, hours, stamp
from tests.processes import SOAK, call, run_here
from tests.stores import assert_same, load, open_store, present_part

HOUR = np.timedelta64(1, "h")
MEMBERS = (-1, 0, 1)


def settings(leads):
    listed = ", ".join(f'"{lead}h"' for lead in leads)
    return f"""[products.model]
        files = ["MODEL_*"]
        kind = "forecast"
        step = "1h"
        members = "-1..1"
        rain = "running total"
        leads = [{listed}]"""


def total(run, lead, member):
    """Return a running total that grows unevenly, so that a step between the wrong leads shows."""
    return lead * (lead + member + 2 + run)


def totals(folder, number, run, leads, members):
    fields = [
        flat(total(run, lead, member), RAIN, small.GRID, member=member, lead=span, period=span)
        for lead, span in zip(leads, hours(*leads), strict=True)
        for member in members
    ]
    return deliver(folder, fields, f"MODEL_{number}.bin", RUN + timedelta(hours=run))


def steps_of(rain, ends):
    """Return each step of rain as its start and end in hours, and the amount for each member."""
    periods = rain.precipitation_period.values / HOUR
    amounts = rain.precipitation.values[..., 0, 0]
    assert np.isnan(amounts[np.isnan(periods)]).all()
    return [
        (end - period, end, amount)
        for end, period, amount in zip(ends, periods, amounts, strict=True)
        if period > 0
    ]


def check_steps(steps, runs):
    assert all(earlier[1] <= later[0] for earlier, later in pairwise(steps))
    for (start, end, amounts), run_hour in zip(steps, runs, strict=True):
        for member, amount in zip(MEMBERS, amounts, strict=True):
            fallen = total(run_hour, end - run_hour, member) - total(run_hour, start - run_hour, member)
            assert amount == fallen or np.isnan(amount)


def checked_steps(stores):
    """Check the steps of each run and of the view, and return the steps by run."""
    runs = open_store(stores, "model", drop_variables="total_precipitation").load()
    latest = open_store(stores, "model_latest").load()
    by_run = {}
    for index, run_hour in enumerate((runs.init_time.values - stamp(RUN)) // HOUR):
        steps = by_run[run_hour] = steps_of(
            runs.isel(init_time=index), run_hour + runs.lead_time.values / HOUR
        )
        check_steps(steps, [run_hour] * len(steps))
    shown = steps_of(latest, (latest.valid_time.values - stamp(RUN)) / HOUR)
    sources = latest.source_run.sel(element="precipitation").dropna("valid_time").values
    check_steps(shown, (sources - stamp(RUN)) / HOUR)
    expected = [
        step[:2]
        for run_hour, steps in by_run.items()
        for step in steps
        if not any(
            other[0] < step[1] and step[0] < other[1]
            for newer in by_run
            for other in (by_run[newer] if newer > run_hour else ())
        )
    ]
    assert [step[:2] for step in shown] == sorted(expected)
    return by_run


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(200 if SOAK else 3))
def test_steps_tile_the_run(inbox, stores, tmp_path, config, seed):
    chance = random.Random(seed)

    def some_leads():
        return sorted(chance.sample(range(1, 13), chance.randint(1, 5)))

    catalogs = [some_leads() for _ in range(1 + seed % 2)]  # with two, it changes from file to file
    files, last_leads = [], {}
    for run_hour in chance.sample(range(8), 3):
        leads = some_leads()
        leads = sorted({*leads, *(lead for listed in catalogs for lead in listed if lead < leads[-1])})
        last_leads[run_hour] = leads[-1]
        for members in chance.choice([[MEMBERS], [(0,), (-1, 1)]]):
            chance.shuffle(leads)
            cut = chance.randint(0, len(leads))
            for part in filter(None, (leads[:cut], leads[cut:])):
                files.append(totals(inbox, len(files), run_hour, part, members))
    chance.shuffle(files)
    for file in files:
        load(file, stores, config(settings(chance.choice(catalogs))))
        by_run = checked_steps(stores)
    for run_hour, last in last_leads.items():
        added_up = sum(amounts for _, _, amounts in by_run[run_hour])
        assert added_up.tolist() == [total(run_hour, last, member) for member in MEMBERS]
    if len(catalogs) == 1:
        load(files, tmp_path / "together", config(settings(catalogs[0])))
        assert_same(stores, tmp_path / "together")


def one_mm_a_step(folder, tail, grid, leads, **labels):
    fields = [flat(number, RAIN, grid, lead=lead, period=lead, **labels) for number, lead in leads]
    return deliver(folder, fields, tail)


@pytest.mark.parametrize("order", [1, -1])
def test_rain_past_the_catalogs_leads(inbox, stores, config, order):
    files = [
        one_mm_a_step(
            inbox,
            f"EPSG_GPV_Rjp_Gll0p375deg_Lsurf_{span}_grib2.bin",
            JAPAN,
            [(n, timedelta(hours=3 * n)) for n in steps],
        )
        for span, steps in (("FD1103-1800", (143, 144)), ("FD1803-3400", range(145, 273)))
    ]
    for file in files[::order]:
        load(file, stores, config('[products.epsg_japan_surface]\nmembers = [0]\nleads = ["0h..432h by 3h"]'))
    for store in ("epsg_japan_surface", "epsg_japan_surface_latest"):
        rain = present_part(open_store(stores, store)).precipitation[..., 0, 0].values.ravel()
        assert rain[~np.isnan(rain)].tolist() == [1] * 129


@pytest.mark.parametrize(
    ("store", "tail", "files", "steps"),
    [
        (
            "epsg_japan_surface",
            "EPSG_GPV_Rjp_Gll0p375deg_Lsurf_FD{}",
            [(429, 432), (435, 438, 816)],
            [1, 1, 1],
        ),
        ("gsm_japan_20km_surface", "GSM_GPV_Rjp_Lsurf_FD{}", [(82, 83, 84), (87, 90)], [1, 1, 3, 3]),
        ("lfm_surface", "LFM_GPV_Rjp_Lsurf_FH{}", [(0.5,), (1,), (1.5,), (2,)], [1, 1, 1, 1]),
    ],
)
def test_built_in_leads_give_the_real_steps_in_any_order(inbox, stores, store, tail, files, steps):
    member = 0 if store.startswith("epsg") else None
    per_hour = {"epsg": 1 / 3, "gsm_": 1, "lfm_": 2}[store[:4]]
    for number, leads in reversed(list(enumerate(files))):
        amounts = zip((round(lead * per_hour) for lead in leads), hours(*leads), strict=True)
        load(one_mm_a_step(inbox, f"{tail.format(number)}_grib2.bin", JAPAN, amounts, member=member), stores)
    for name in (store, f"{store}_latest"):
        rain = present_part(open_store(stores, name)).precipitation[..., 0, 0].values
        assert rain[~np.isnan(rain)].tolist() == steps


def test_the_reforecast_stays_out_of_the_operational_stores(inbox, stores):
    time = RUN.replace(year=1991, day=15)
    fields = [flat(n, RAIN, lead=lead, period=lead) for n, lead in enumerate(hours(3, 6, 9), 1)]
    deliver(inbox, fields, "EPSG_GPV_Rjp_Gll0p375deg_Lsurf_FD0000-3400_EM-13_grib2.bin", time)
    globe = [flat(1, grid=Grid(145, 288, 90, -90, 0, 358.75))]
    deliver(inbox, globe, "EPSG_GPV_Rgl_Gll1p25deg_FD0000-0100_EM-13_grib2.bin", time)
    report, store = load(inbox, stores), "epsg_reforecast_japan_surface"
    assert set(report.stores) == {store, f"{store}_latest"}
    assert len(report.ignored) == 1
    rain = present_part(open_store(stores, store)).precipitation.sel(member=0, init_time=stamp(time))
    assert rain[:, 0, 0].values.tolist() == [1, 1, 1]


@pytest.mark.parametrize(("minutes", "sample"), [((30, 60, 90, 120), 2), ((60, 120, 300, 480), 0)])
def test_a_draft_from_one_file_of_a_run(inbox, stores, config, minutes, sample):
    files = [
        one_mm_a_step(
            inbox, f"NEW_GPV_FH{lead:04}_grib2.bin", small.GRID, [(n, timedelta(minutes=lead))], member=None
        )
        for n, lead in enumerate(minutes, 1)
    ]
    draft = config(call("inspect", "--suggest", files[sample]))
    for file in reversed(files):
        load(file, stores, draft)
    assert open_store(stores, "new").precipitation[0, :, 0, 0].values.tolist() == [1] * 4


def test_a_draft_from_a_file_without_rain_gets_a_warning(inbox, stores, config, caplog):
    sample = deliver(inbox, [flat(1, grid=small.GRID, member=None)], "NEW_GPV_FH00_grib2.bin")
    one_mm_a_step(inbox, "NEW_GPV_FH01-02_grib2.bin", small.GRID, enumerate(hours(1, 2), 1), member=None)
    load(inbox, stores, config(run_here("inspect", "--suggest", sample).stdout))
    assert 'set products.new.rain = "running total"' in caplog.text


def test_one_month_totals_state_no_interval(inbox, stores):
    grid = Grid(73, 144, 90, -90, 0, 357.5)
    fields = [Field(RAIN, grid, np.full((73, 144), 3.0 * day), timedelta(day), member=0) for day in range(4)]
    file = deliver(inbox, fields, "EPS1_MGPV_Rgl_Lsurf_Prr_Emb_grib2.bin")
    load(file, stores)
    for dataset in (open_store(stores, "eps1_members"), xr.open_dataset(file, engine="jma")):
        corner = dataset.sel(member=0).isel(init_time=0, lead_time=slice(1, 4), latitude=0, longitude=0)
        assert corner.total_precipitation.values.tolist() == [3, 6, 9]
        assert corner.precipitation.values.tolist() == [3, 3, 3]
        assert (corner.precipitation_period == 24 * HOUR).all()


def test_the_engine_derives_the_same_steps(inbox, stores):
    (file,) = generate("gsm_japan_surface", RUN, inbox, leads=hours(261, 264, 267, 273), codes=[RAIN])
    load(file, stores)
    stored = present_part(open_store(stores, "gsm_japan_surface"))
    assert (stored.precipitation_period[0, 1:] / HOUR).values.tolist() == [3, 3, 6]
    xr.testing.assert_identical(present_part(xr.open_dataset(file, engine="jma")), stored)


def test_steps_within_a_file_are_staged_with_it_and_equal_those_between_files(
    tmp_path, small_config, monkeypatch
):
    for lead in (3, 6, 9):
        load(small.ensemble(tmp_path / "apart", 0, [lead]), tmp_path / "between", small_config)
    monkeypatch.delattr("jma_ingest.stores.runs.rain.stage_step")
    load(small.ensemble(tmp_path / "whole", 0, [3, 6, 9]), tmp_path / "within", small_config)
    between, within = (
        {path.name: path.read_bytes() for path in (tmp_path / side).glob("*surface.zarr/precipitation/c.*")}
        for side in ("between", "within")
    )
    assert len(within) == 3
    assert within == between
