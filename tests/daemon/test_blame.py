"""Which file is set aside when the daemon keeps dying. It is real, and only its deaths are arranged."""

import sys

import pytest

from tests import small
from tests.bundles import bundle, frames
from tests.processes import eventually
from tests.stores import open_store

pytestmark = pytest.mark.integration

# The daemon dies in decoding the file for 12:10. The files for 12:00 take long enough to be in hand then,
# unless the fatal one is kept waiting until they are done.
FATAL = """
import os, threading, time
from jma_ingest.cli import main
from jma_ingest.daemon import crashes
from jma_ingest.pipeline.preparer import Preparer

crashes._LONGEST_HOLD_UP = float(os.environ.get("HOLD_UP", 60))
documents, has_company = Preparer.documents, threading.Event()

def documents_or_death(preparer, attempt):
    if "121000" in attempt.path.name:
        has_company.wait(0.3)
        os.kill(os.getpid(), 9)
    if "120000" in attempt.path.name:
        has_company.set()
        time.sleep(0.3)
    return documents(preparer, attempt)

Preparer.documents = documents_or_death
main()
"""


@pytest.fixture
def restart_until_it_lives(watch, small_config):
    """Start daemons until one sets a file aside. Return that daemon, and how many died before it."""

    def restart(before_each_start=lambda: None, **environment):
        for deaths in range(8):
            before_each_start()
            command = [sys.executable, "-c", FATAL]
            daemon = watch("--config", small_config, command=command, environment=environment, ready=False)
            eventually(lambda d=daemon: d.said("set aside") or d.process.poll() is not None, daemon.log)
            if daemon.said("set aside"):
                return daemon, deaths
        pytest.fail("nothing was set aside")

    return restart


def assert_only_this_is_set_aside(daemon, inbox, fatal):
    daemon.wait_for(f"{small.frame(inbox, 5)}: stored in")
    daemon.wait_for(f"{bundle(inbox / 'z.zip', frames([6]))}: a bundle")
    assert [line["file"] for line in daemon.said("set aside")] == [str(fatal)]


def test_a_fatal_bundle_gets_no_loose_file_set_aside(restart_until_it_lives, inbox, stores):
    fatal = bundle(inbox / "fatal.zip", frames([1]))
    small.frame(inbox, 0)
    small.ensemble(inbox, 0, [0])
    daemon, deaths = restart_until_it_lives()
    assert_only_this_is_set_aside(daemon, inbox, fatal)
    assert deaths == 4
    assert open_store(stores, "radar_1km").precipitation_rate[0, 0, 0] == 0
    assert open_store(stores, "epsg_japan_surface").present.any()


def test_a_fatal_loose_file_gets_no_bundle_set_aside(restart_until_it_lives, inbox, stores):
    fatal = small.frame(inbox, 1)
    bundle(inbox / "valid.zip", frames([0]))
    daemon, _ = restart_until_it_lives()
    assert_only_this_is_set_aside(daemon, inbox, fatal)
    assert open_store(stores, "radar_1km").precipitation_rate[0, 0, 0] == 0


def test_a_crash_does_not_count_when_a_long_trial_has_company(restart_until_it_lives, inbox):
    fatal, companions = bundle(inbox / "fatal.zip", frames([1])), iter("ab")

    def deliver_beside_it():
        if folder := next(companions, None):
            small.frame(inbox / folder, 0)

    daemon, deaths = restart_until_it_lives(deliver_beside_it, HOLD_UP="0")
    assert_only_this_is_set_aside(daemon, inbox, fatal)
    assert deaths > 4
