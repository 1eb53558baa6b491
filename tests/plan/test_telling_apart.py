"""Quantities that share a parameter's code get variables of their own, however they arrive."""

from datetime import timedelta
from itertools import permutations

import eccodes
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jma_ingest
from jma_ingest.stores.layout.periods import Period, rival_lengths
from jma_ingest.synthetic.grib2 import Grid, Surface
from tests import small
from tests.deliveries import RAIN, RUN, TEMPERATURE, deliver, flat, named, tar_of, write
from tests.oracle import eccodes_fields
from tests.processes import call
from tests.stores import load, open_store, refusal

HOUR = timedelta(hours=1)
LATER = RUN + 12 * HOUR
AVERAGE, SUM, MAXIMUM, MINIMUM, LOCAL = 0, 1, 2, 3, 195
GUIDANCE_RAIN = (0, 1, 52)
ENTRY = '[products.mine]\nfiles = ["MINE_*"]\nkind = "forecast"\nstep = "12h"\nleads = ["0h..48h by 3h"]\n'
ENTRY_WITH_GRID = ENTRY + "grid = { rows = 6, columns = 8, north = 40, south = 35, west = 135, east = 142 }\n"


def field(value, codes, lead, period=None, process=SUM, inner=(), grid=small.GRID, **labels):
    """Return a field of one value. Its lead and the lengths of its time ranges are given in hours."""
    return flat(
        value,
        codes,
        grid,
        member=None,
        lead=lead * HOUR,
        period=period and period * HOUR,
        statistic=process,
        inner_ranges=tuple((statistic, length * HOUR) for statistic, length in inner),
        **labels,
    )


def temperature(value, lead, period=None, process=SUM):
    return field(value, TEMPERATURE, lead, period, process, surface=Surface.height(1.5))


def totals(value, length, *leads):
    return [field(value, GUIDANCE_RAIN, lead, length) for lead in leads]


def held(stores, store="mine", run=RUN):
    """Return the values of each variable of a run at one cell, by their leads in hours."""
    dataset = open_store(stores, store).sel(init_time=run.replace(tzinfo=None))
    found = {}
    for name, variable in dataset.data_vars.items():
        if "latitude" in variable.dims:
            series = variable[:, 0, 0].to_series().dropna()
            if len(series):
                found[name] = {lead // HOUR: value for lead, value in series.items()}
    return found


def in_files(inbox, groups, time=RUN, stem="MINE"):
    """Deliver each group of fields in a file of its own. The files' names sort in the groups' order."""
    return [deliver(inbox, group, f"{stem}_FH{at:02}_grib2.bin", time) for at, group in enumerate(groups)]


# Each example is a list of quantities, given as the name that it must get, its fields and their values.
EXAMPLES = {
    "extremes": [
        ("temperature_1p5m_minimum", [temperature(290, 9, 9, MINIMUM)], {9: 290}),
        ("temperature_1p5m_maximum", [temperature(305, 18, 9, MAXIMUM)], {18: 305}),
    ],
    "weather": [
        ("temperature_1p5m", [temperature(295, 3)], {3: 295}),
        ("temperature_1p5m_maximum", [temperature(305, 9, 9, MAXIMUM)], {9: 305}),
        ("temperature_1p5m_minimum", [temperature(290, 21, 9, MINIMUM)], {21: 290}),
    ],
    "guidance": [
        (
            "param_0_1_52_sum_1h_maximum_process195",
            [field(10, GUIDANCE_RAIN, 24, 3, LOCAL, [(MAXIMUM, 3), (SUM, 1)])],
            {24: 10},
        ),
        ("param_0_1_52_sum_process195_3h", [field(20, GUIDANCE_RAIN, 24, 3, LOCAL, [(SUM, 3)])], {24: 20}),
        ("param_0_1_52_sum_process195_24h", [field(50, GUIDANCE_RAIN, 24, 24, LOCAL, [(SUM, 24)])], {24: 50}),
    ],
    "nowcast": [
        (
            "precipitation",
            [field(2, RAIN, 0, 3), field(3, RAIN, 3, 3), field(3, RAIN, 6, 3)],
            {0: 2, 3: 3, 6: 3},
        ),
        ("precipitation_process195", [field(7, RAIN, 0, 3, LOCAL)], {0: 7}),
    ],
    "average": [
        ("temperature_1p5m", [temperature(295, 3)], {3: 295}),
        ("temperature_1p5m_average", [temperature(293, 3, 3, AVERAGE)], {3: 293}),
    ],
}


@pytest.mark.parametrize("example", EXAMPLES)
@pytest.mark.parametrize("files", ["one file", "separate files", "separate files, last first"])
def test_a_drafted_entry_stores_each_quantity_under_its_own_name(inbox, stores, config, example, files):
    groups = [fields for _, fields, _ in EXAMPLES[example]]
    if files == "one file":
        groups = [[one for group in groups for one in group]]
    paths = in_files(inbox, groups[::-1] if files.endswith("last first") else groups)
    settings = config(call("inspect", "--suggest", *paths))
    load(inbox, stores, settings)
    assert held(stores) == {name: values for name, _, values in EXAMPLES[example]}
    call("verify", "--stores", stores, "--config", settings)


@pytest.mark.parametrize("example", ["guidance", "average", "nowcast"])
@pytest.mark.parametrize("loads", ["one load", "a load for each file"])
def test_an_entry_that_lists_no_variables_keeps_them_apart_in_any_order(tmp_path, config, example, loads):
    quantities = EXAMPLES[example]
    for number, order in enumerate(permutations(quantities)):
        stores = tmp_path / f"stores{number}"
        paths = in_files(tmp_path / f"inbox{number}", [fields for _, fields, _ in order])
        for some in [paths] if loads == "one load" else paths:
            load(some, stores, config(ENTRY_WITH_GRID))
        found = list(held(stores).values())
        assert len(found) == len(quantities)
        assert all(values in found for _, _, values in quantities)


@pytest.mark.integration
def test_workers_keep_separate_files_apart(inbox, stores, config):
    in_files(inbox, [totals(20, 3, 21, 24), totals(50, 24, 24)])
    call("load", inbox, "--stores", stores, "--config", config(ENTRY_WITH_GRID), "--workers", 1)
    assert held(stores) == {"param_0_1_52": {21: 20, 24: 20}, "param_0_1_52_24h": {24: 50}}


def test_eccodes_reads_the_time_ranges_that_we_name(inbox):
    _, fields, _ = EXAMPLES["guidance"][0]
    (file,) = in_files(inbox, [fields])
    handle = eccodes.codes_new_from_message(file.read_bytes())
    assert eccodes.codes_get_array(handle, "typeOfStatisticalProcessing", int).tolist() == [195, 2, 1]
    assert eccodes.codes_get_array(handle, "lengthOfTimeRange", int).tolist() == [3, 3, 1]
    eccodes.codes_release(handle)
    assert [record.values.max() for record in eccodes_fields(file)] == [10]
    assert jma_ingest.read_grib(file)[0].variable == "param_0_1_52_sum_1h_maximum_process195"


def test_the_attributes_say_what_each_variable_holds(inbox, stores, config):
    in_files(inbox, [[temperature(305, 9, 9, MAXIMUM), field(2, RAIN, 3, 3), field(7, RAIN, 3, 3, LOCAL)]])
    load(inbox, stores, config(ENTRY))
    dataset = open_store(stores, "mine")
    maximum, error = dataset.temperature_1p5m_maximum.attrs, dataset.precipitation_process195.attrs
    assert maximum["long_name"] == "Temperature at 1.5 m, maximum"
    assert maximum["japanese_name"] == "気温（最大）"
    assert maximum["cell_methods"] == "valid_time: maximum"
    assert maximum["grib_first_periods"] == [9 * 3600] * 3
    assert error["grib_processing"] == "process195"
    assert error.keys().isdisjoint({"standard_name", "cell_methods"})


@pytest.mark.parametrize(
    "periods",
    [
        pytest.param([(3, 3), (3, 6), (6, 12), (6, 18)], id="steps that widen"),
        pytest.param([(3, 3), (6, 6), (9, 9)], id="a running total"),
        pytest.param([(3, 3), (6, 6), (3, 9), (6, 12)], id="a total that starts again"),
        pytest.param([(3, 3), (6, 6), (9, 9), (9, 12), (9, 15)], id="a window that the start cuts short"),
    ],
)
@pytest.mark.parametrize("files", ["one file", "a file for each lead"])
def test_one_quantity_with_several_lengths_stays_one_variable(inbox, stores, config, periods, files):
    fields = [field(length, GUIDANCE_RAIN, lead, length) for length, lead in periods]
    in_files(inbox, [fields] if files == "one file" else [[one] for one in fields])
    load(inbox, stores, config(ENTRY))
    assert held(stores) == {"param_0_1_52": {lead: length for length, lead in periods}}


@given(st.sets(st.builds(Period, st.integers(1, 12), st.integers(0, 12)), max_size=8))
def test_rivals_against_the_hours_that_they_cover(periods):
    expected = set()
    for shorter, longer in permutations(periods, 2):
        hours, others = (range(period.end - period.length, period.end) for period in (shorter, longer))
        is_first_part = hours[0] in (0, others[0]) and hours[-1] != others[-1]
        if len(hours) < len(others) and set(hours) & set(others) and not is_first_part:
            expected.add((shorter.length, longer.length))
    assert rival_lengths(periods) == expected


def test_an_error_field_is_never_taken_for_rain(inbox, stores, config):
    in_files(inbox, [[field(7, RAIN, 3, 3, LOCAL)], [field(2, RAIN, 3, 3), field(5, RAIN, 6, 6)]])
    load(inbox, stores, config(ENTRY + 'rain = "running total"\nvariables = ["precipitation"]'))
    assert held(stores) == {
        "precipitation_process195": {3: 7},
        "total_precipitation": {3: 2, 6: 5},
        "precipitation": {3: 2, 6: 3},
    }


def test_a_maximum_does_not_enter_a_variable_of_a_built_in_product(inbox, stores):
    grid = Grid(505, 481, 47.6, 22.4, 120, 150)
    maximum = field(305, TEMPERATURE, 3, 3, MAXIMUM, grid=grid, surface=Surface.height(1.5))
    load(in_files(inbox, [[maximum]], stem="MSM_GPV_Rjp_Lsurf"), stores)
    assert held(stores, "msm_surface") == {"temperature_1p5m_maximum": {3: 305}}


def test_another_period_never_replaces_a_value_and_the_remedy_works(inbox, stores, config):
    grid = Grid(505, 481, 47.6, 22.4, 120, 150)
    groups = [[field(1, RAIN, 3, 1, grid=grid)], [field(4, RAIN, 3, 3, grid=grid)]]
    hourly, three_hourly = in_files(inbox, groups, stem="MSM_GPV_Rjp_Lsurf")
    remedy = 'add "precipitation_3h" to products.msm_surface.variables'
    (in_one_commit,) = jma_ingest.load(inbox, stores).failed
    assert remedy in in_one_commit.reason
    assert remedy in refusal(three_hourly, stores)

    load([hourly, three_hourly], stores, config('[products.msm_surface]\nvariables = ["precipitation_3h"]'))
    assert held(stores, "msm_surface") == {"precipitation": {3: 1}, "precipitation_3h": {3: 4}}


@pytest.mark.parametrize(
    ("other", "name"),
    [
        (field(2, GUIDANCE_RAIN, 24, 3, AVERAGE), "param_0_1_52_average"),
        (*totals(2, 24, 24), "param_0_1_52_24h"),
    ],
    ids=["process", "period"],
)
def test_members_of_a_tar_that_claim_one_name_are_sorted_out_by_loading_again(
    inbox, stores, config, other, name
):
    groups = [totals(1, 3, 6), [other]]
    members = {path.name: path.read_bytes() for path in in_files(inbox / "loose", groups)}
    tar = write(inbox / named(RUN, "MINE.tar"), tar_of(members))
    (outcome,) = jma_ingest.load(tar, stores, config=config(ENTRY)).failed
    assert "load the file again" in outcome.reason
    load(tar, stores, config(ENTRY))
    assert held(stores) == {"param_0_1_52": {6: 1}, name: {24: 2}}


def test_a_parameter_whose_name_ends_in_a_length_is_no_form_of_another(inbox, stores, config):
    names = '[parameters."0/1/52"]\nname = "rain"\n[parameters."0/1/53"]\nname = "rain_3h"\n'
    in_files(inbox, [[field(1, (0, 1, 53), 3, 3)], totals(2, 3, 3)])
    load(inbox, stores, config(ENTRY + names))
    assert held(stores) == {"rain_3h": {3: 1}, "rain": {3: 2}}


def test_naming_a_parameter_after_the_draft_renames_its_listed_variables(inbox, stores, config):
    paths = in_files(inbox, [totals(50, 24, 24), *([one] for one in totals(3, 3, 3, 6))])
    draft = call("inspect", "--suggest", *paths)
    load(inbox, stores, config(draft + '\n[parameters."0/1/52"]\nname = "rain"'))
    assert held(stores) == {"rain_3h": {3: 3, 6: 3}, "rain_24h": {24: 50}}
    assert open_store(stores, "mine_latest").element.values.tolist() == ["rain_24h", "rain_3h"]


def test_a_total_that_overlaps_widening_steps_stays_out_of_them(inbox, stores, config):
    for run in (RUN, LATER):
        in_files(inbox, [totals(3, 3, 3, 6) + totals(6, 6, 12, 18), totals(50, 24, 24)], run)
    load(inbox, stores, config(ENTRY))
    expected = {"param_0_1_52": {3: 3, 6: 3, 12: 6, 18: 6}, "param_0_1_52_24h": {24: 50}}
    assert held(stores, run=LATER) == expected


def test_steps_may_widen_sooner_in_a_later_run(inbox, stores, config):
    in_files(inbox, [totals(3, 3, 3, 6, 9, 12)])
    in_files(inbox, [totals(3, 3, 3, 6) + totals(6, 6, 12)], LATER)
    load(inbox, stores, config(ENTRY))
    assert held(stores, run=LATER) == {"param_0_1_52": {3: 3, 6: 3, 12: 6}}


def test_the_remedy_for_a_total_that_passed_for_a_wider_step(inbox, stores, config, tmp_path):
    *first, last = in_files(inbox, [totals(3, 3, 21, 24), totals(50, 24, 48), totals(3, 3, 45, 48)])
    load(first, stores, config(ENTRY))
    reason = refusal(last, stores, config(ENTRY))
    assert '"param_0_1_52_3h" and "param_0_1_52_24h" to products.mine.variables, and load' in reason
    load(inbox, tmp_path / "new", config(ENTRY + 'variables = ["param_0_1_52_3h", "param_0_1_52_24h"]'))
    assert held(tmp_path / "new") == {
        "param_0_1_52_3h": {21: 3, 24: 3, 45: 3, 48: 3},
        "param_0_1_52_24h": {48: 50},
    }


def test_observed_rain_may_change_its_period(inbox, stores, config):
    for step, minutes in enumerate([10, 5]):
        rain = flat(minutes, RAIN, small.GRID, member=None, period=timedelta(minutes=minutes))
        deliver(inbox, [rain], "MINE_ANAL.bin", RUN + step * timedelta(minutes=5))
    load(inbox, stores, config('[products.mine]\nfiles = ["MINE_*"]\nkind = "observation"\nstep = "5min"'))
    assert open_store(stores, "mine").precipitation[:, 0, 0].values.tolist() == [10, 5]


def test_a_list_that_has_a_maximum_keeps_the_plain_name_for_the_instants(inbox, stores, config):
    in_files(inbox, [[temperature(290, 9, 9, MINIMUM)], [temperature(295, 3)]])
    load(inbox, stores, config(ENTRY + 'variables = ["temperature_1p5m", "temperature_1p5m_maximum"]'))
    assert held(stores) == {"temperature_1p5m_minimum": {9: 290}, "temperature_1p5m": {3: 295}}


# Stores and settings from an earlier release


@pytest.fixture
def earlier_store(second_release, inbox, stores, config):
    """Give a function that has the second release draft an entry for some fields, and store them."""

    def make(fields, more_settings=""):
        (file,) = in_files(inbox, [fields])
        settings = config(second_release("inspect", "--suggest", file).stdout + more_settings)
        second_release("load", file, "--stores", stores, "--config", settings)
        return settings

    return make


@pytest.mark.parametrize("files", ["one file", "the other quantity first"])
def test_an_earlier_variable_keeps_its_name_and_its_process(earlier_store, inbox, stores, files):
    minimum, maximum = temperature(290, 9, 9, MINIMUM), temperature(305, 9, 9, MAXIMUM)
    settings = earlier_store([minimum])
    in_files(inbox, [[maximum, minimum]] if files == "one file" else [[maximum], [minimum]], LATER)
    load(inbox, stores, settings)
    assert held(stores) == {"temperature_1p5m": {9: 290}}
    assert held(stores, run=LATER) == {"temperature_1p5m": {9: 290}, "temperature_1p5m_maximum": {9: 305}}
    call("verify", "--stores", stores, "--config", settings)


def test_earlier_settings_give_a_new_store_the_names_that_they_list(
    earlier_store, inbox, tmp_path, config, caplog
):
    settings = earlier_store([temperature(290, 9, 9, MINIMUM)])
    load(inbox, tmp_path / "new", settings)
    assert held(tmp_path / "new") == {"temperature_1p5m": {9: 290}}
    assert 'add "temperature_1p5m_minimum" to products.mine.variables' in caplog.text

    mended = settings.read_text().replace('variables = ["', 'variables = ["temperature_1p5m_minimum", "')
    load(inbox, tmp_path / "newer", config(mended))
    assert held(tmp_path / "newer") == {"temperature_1p5m_minimum": {9: 290}}


def test_an_earlier_variable_that_a_user_called_precipitation_keeps_that_name(
    earlier_store, inbox, stores, caplog
):
    total = field(20, GUIDANCE_RAIN, 24, 3, LOCAL, [(SUM, 3)])
    settings = earlier_store([total], '[parameters."0/1/52"]\nname = "precipitation"')
    load(in_files(inbox, [[total]], LATER), stores, settings)
    assert held(stores, run=LATER) == {"precipitation": {24: 20}}
    # Release 0.2 kept no note of a process of JMA's own, so this cannot be checked.
    assert 'precipitation is taken to mean "sum_process195"' in caplog.text


def test_an_earlier_variable_goes_on_taking_every_length_that_it_has(earlier_store, inbox, stores):
    settings = earlier_store(totals(3, 3, 3, 6) + totals(6, 6, 12))
    in_files(inbox, [totals(3, 3, 3, 6, 9, 12)], LATER)
    in_files(inbox, [totals(6, 6, 12)], LATER + 12 * HOUR)
    load(inbox, stores, settings)
    assert held(stores, run=LATER) == {"param_0_1_52": {3: 3, 6: 3, 9: 3, 12: 3}}
    assert held(stores, run=LATER + 12 * HOUR) == {"param_0_1_52": {12: 6}}


def test_an_earlier_variable_keeps_its_period_when_a_longer_one_joins_its_file(earlier_store, inbox, stores):
    settings = earlier_store(totals(20, 3, 21, 24))
    load(in_files(inbox, [totals(50, 24, 24) + totals(20, 3, 21, 24)], LATER), stores, settings)
    assert held(stores, run=LATER) == {"param_0_1_52": {21: 20, 24: 20}, "param_0_1_52_24h": {24: 50}}


def test_another_period_is_kept_out_of_an_earlier_variable(earlier_store, inbox, stores, config):
    settings = earlier_store(totals(50, 24, 24))
    (file,) = in_files(inbox, [totals(20, 3, 21, 24) + totals(50, 24, 24)], LATER)
    assert 'add "param_0_1_52_3h" to products.mine.variables' in refusal(file, stores, settings)

    mended = settings.read_text().replace('variables = ["', 'variables = ["param_0_1_52_3h", "')
    load(file, stores, config(mended))
    assert held(stores, run=LATER) == {"param_0_1_52": {24: 50}, "param_0_1_52_3h": {21: 20, 24: 20}}


def test_the_earlier_release_still_writes_a_store_that_has_notes(
    earlier_store, second_release, inbox, stores
):
    settings = earlier_store(totals(20, 3, 3))
    load(in_files(inbox, [totals(21, 3, 3)], LATER), stores, settings)
    assert open_store(stores, "mine").param_0_1_52.grib_processing == "sum"
    (file,) = in_files(inbox, [totals(22, 3, 3)], LATER + 12 * HOUR)
    second_release("load", file, "--stores", stores, "--config", settings)
    assert held(stores, run=LATER + 12 * HOUR) == {"param_0_1_52": {3: 22}}
