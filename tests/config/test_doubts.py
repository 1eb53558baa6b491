"""Settings that are valid but look like mistakes get a warning."""

import pytest

from jma_config.settings import load_settings
from tests.processes import run_here

SUCCESSORS = """
[products.second]
follows = "radar_1km"
since = 2024-03-01
[products.third]
follows = "second"
since = {}
"""


def log_of(settings, status=0):
    return run_here("products", "--config", settings, status=status).stderr


def leads(text):
    return f"[products.msm_surface]\nleads = {text}"


@pytest.mark.parametrize(
    ("written", "named"),
    [
        ("[0, 60, 120]", "60"),
        ('"120"', "120"),
        ('["0h", "180 "]', "180"),
        ('["0..120 by 60"]', '120 in "0..120 by 60"'),
        ('["0h..132 by 3h"]', '132 in "0h..132 by 3h"'),
        ('["0h..2h by 60"]', '60 in "0h..2h by 60"'),
    ],
)
def test_a_bare_number_in_leads_gets_one_warning(written, named, config):
    (line,) = log_of(config(leads(written))).splitlines()
    assert f"WARNING products.msm_surface.leads: {named} has no unit, so it is taken as seconds" in line


@pytest.mark.parametrize("written", ['"0..132 by 3"', "[0, 3, 6]", '"3h..132 by 3h"'])
def test_an_error_points_at_the_bare_number_behind_it(written, config):
    assert "has no unit, so it is taken as seconds" in log_of(config(leads(written)), status=2)


def test_an_error_about_something_else_does_not_blame_the_leads(config):
    assert "no unit" not in log_of(config(leads("[0, 60]") + '\nkind = "observation"'), status=2)


@pytest.mark.parametrize(
    "text",
    [
        "",
        leads('[0, "0..132h by 3h", "1.5h", "120s"]'),
        SUCCESSORS.format("2024-03-02"),
        "[products.radar_1km]\nsince = 2024-03-01T08:00:00+09:00\nuntil = 2024-03-01",
    ],
)
def test_sound_settings_get_no_warning(text, config):
    assert log_of(config(text)) == ""


@pytest.mark.parametrize("until", ["2024-03-01", "2023-01-01"])
def test_since_that_is_not_before_until(until, config):
    log = log_of(config(f"[products.radar_1km]\nsince = 2024-03-01\nuntil = {until}"))
    assert f"products.radar_1km: `since`, 2024-03-01T00:00:00Z, is not before `until`, {until}" in log


def test_an_entry_that_its_successor_ends_before_it_begins(config):
    log = log_of(config(SUCCESSORS.format("2024-02-01")))
    assert "products.second: `since`, 2024-03-01T00:00:00Z, is not before the `since` of third" in log


def test_a_program_that_reads_the_settings_often_is_warned_once(config, caplog):
    for _ in range(2):
        load_settings(config(leads("[0, 4260]")))
    assert len(caplog.records) == 1


def test_a_folder_of_an_unknown_user_is_an_error_in_the_settings(config):
    assert "archive: ~no-such-user/old" in log_of(config('archive = "~no-such-user/old"'), status=2)
