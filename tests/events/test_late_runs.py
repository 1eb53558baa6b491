"""The daemon stops waiting for a run once it is past due and nothing more comes for it."""

import time

import pytest

from jma_config.settings import load_settings
from jma_ingest.backends import open_storage
from jma_ingest.operations.awaited_runs import overdue_runs
from jma_ingest.synthetic import guidance_csv
from tests.deliveries import RAIN, RUN, TEMPERATURE, hours, write
from tests.events.reading import MODEL, SETTINGS, events, gist, model_file, run_at
from tests.processes import call, eventually, run_here, status_report
from tests.stores import load, open_store

AT_ONCE = 'settle = "0s"\n'
NEXT_RUN = (int(time.time() - RUN.timestamp()) // 43200 + 1) * 12
"""The model's next run starts this many hours after `RUN`, and so is far from due."""


def incomplete(stores, count=1):
    eventually(lambda: len(events(stores, "--kind", "incomplete")) >= count)
    return events(stores, "--kind", "incomplete")


def test_each_overdue_run_is_given_up_once_and_says_what_it_lacks(watch_here, inbox, stores, config):
    settings = config(AT_ONCE + SETTINGS)
    model_file(inbox, 0, leads=[0, 6])
    model_file(inbox, 12, members=[0, 1])
    model_file(inbox, 24, codes=[TEMPERATURE, RAIN])
    model_file(inbox, 36)
    model_file(inbox, NEXT_RUN, leads=[0])
    daemon = watch_here("--config", settings)
    assert {event["time"]: event["lacks"] for event in incomplete(stores, 3)} == {
        run_at(0): {"leads": ["12h"]},
        run_at(12): {"members": [-1]},
        run_at(24): {"variables": ["relative_humidity_2m"]},
    }
    daemon.wait_for(f"model: the run of {run_at(24)} is not complete, and is no longer awaited")
    daemon.stop()

    model_file(inbox, 0, leads=[12], members=[0])
    model_file(inbox, 48, leads=[0])
    watch_here("--config", settings)
    assert [event["time"] for event in incomplete(stores, 4)] == [run_at(run) for run in (0, 12, 24, 48)]


def test_a_run_that_another_writer_stored_is_given_up_and_may_still_become_complete(
    watch_here, stores, tmp_path, config
):
    settings = config(AT_ONCE + SETTINGS)
    watch_here("--config", settings)
    load(model_file(tmp_path / "backfill", 0, leads=[0]), stores, settings)
    incomplete(stores)
    load(model_file(tmp_path / "backfill", 0, leads=[6, 12]), stores, settings)
    assert [event["kind"] for event in events(stores)] == ["stored", "incomplete", "stored", "complete"]
    call("verify", "--stores", stores, "--config", settings)


def test_a_run_is_overdue_only_when_nothing_has_come_for_it_for_a_while(inbox, stores, settings, monkeypatch):
    start = int(RUN.timestamp())
    with monkeypatch.context() as patch:
        patch.setattr(time, "time_ns", lambda: int((time.time() - 700) * 1e9))
        load([model_file(inbox, run, leads=[0]) for run in (0, 12)], stores, settings)
    load(model_file(inbox, 12, leads=[6]), stores, settings)
    product = load_settings(settings).products()["model"]
    runs = [start, start + 43200]
    assert overdue_runs(open_storage(str(stores)), "model", product, runs, settle=600) == [start]
    assert overdue_runs(open_storage(str(stores)), "model", product, runs, settle=800) == []


def test_a_run_that_is_complete_under_new_settings_is_announced_as_that(watch_here, inbox, stores, config):
    load(model_file(inbox, 0, leads=[0, 6]), stores, config(SETTINGS))
    watch_here("--config", config(f'{AT_ONCE}{MODEL}reach = "6h"'))
    assert eventually(lambda: gist(events(stores))[1:]) == [("complete", run_at(0))]
    assert open_store(stores, "model_latest").attrs["newest_complete_run"] == run_at(0).removesuffix("Z")


def test_a_run_that_no_rule_covers_is_given_up_too(watch_here, inbox, stores, config):
    model_file(inbox, 0, leads=[0, 12])
    watch_here("--config", config(AT_ONCE + MODEL.replace('due = "2h"', "")))
    (event,) = incomplete(stores)
    assert event["rule"] is None
    assert event["lacks"] == {"leads": ["6h"]}


def test_guidance_lacks_regions(watch_here, inbox, stores, config):
    name, text = guidance_csv(RUN, 2, leads=hours(24))
    write(inbox / name, text.encode())
    watch_here("--config", config(AT_ONCE))
    assert incomplete(stores)[0]["lacks"] == {"regions": [1, *range(3, 35)]}


def test_status_shows_a_run_that_is_still_arriving(inbox, stores, settings):
    load([model_file(inbox, NEXT_RUN - 12), model_file(inbox, NEXT_RUN, leads=[0])], stores, settings)
    (model,) = status_report(stores, "--config", settings, status=0)["stores"]
    assert model["arriving"] is True
    assert model["incomplete"] is False
    assert model["newest_run"] == {
        "state": "arriving",
        "lacks": {"leads": ["6h", "12h"]},
    }
    assert model["newest_complete_run"] == run_at(NEXT_RUN - 12)
    text = call("status", "--stores", stores, "--config", settings)
    assert text.split()[1] == "arriving"
    assert "the newest run lacks leads 6h to 12h" in text

    load(model_file(inbox, NEXT_RUN, leads=[6, 12]), stores, settings)
    (model,) = status_report(stores, "--config", settings, status=0)["stores"]
    assert model["arriving"] is False
    assert model["newest_run"] == {"state": "complete", "lacks": {}}


@pytest.mark.parametrize(("settle", "state"), [("10min", "arriving"), ("0s", "incomplete")])
def test_a_run_that_is_past_due_is_arriving_while_files_come(inbox, stores, config, settle, state):
    load(model_file(inbox, 0, leads=[0]), stores, settings := config(f'settle = "{settle}"\n{SETTINGS}'))
    (model,) = status_report(stores, "--config", settings, status=1)["stores"]
    assert model["newest_run"]["state"] == state


def test_status_says_when_a_product_needs_a_reach(inbox, stores, config):
    load(model_file(inbox, 0), stores, settings := config(MODEL))
    assert (
        "give the product a `reach`"
        in run_here("status", "--stores", stores, "--config", settings, status=1).stdout
    )
