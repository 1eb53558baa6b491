"""Files that share a batch, and feed several stores."""

import threading

from jma_config.settings import load_settings
from jma_ingest.pipeline.load import LoadObserver
from jma_ingest.pipeline.outcome import State
from jma_ingest.pipeline.session import open_session
from tests import small
from tests.stores import assert_same, load


def test_commits_side_by_side_give_what_they_give_in_turn(inbox, stores, tmp_path, small_config):
    files = [small.tar(inbox, 0), small.ensemble(inbox, 0, [0, 3]), small.two_grids(inbox, 0)]
    beating, outcomes = set(), []

    class Beating(LoadObserver):
        def alive(self):
            beating.add(threading.current_thread())

    with (
        open_session(load_settings(small_config, stores=str(stores))) as session,
        session.pipeline() as pipeline,
    ):
        pipeline.ingest(files, Beating(session.ledger, outcomes.append))
    assert [outcome.state for outcome in outcomes] == [State.STORED] * 3
    assert beating == {threading.current_thread()}  # the watchdog would wait for ever for another's next beat
    for file in files:
        load(file, tmp_path / "in_turn", small_config)
    assert_same(stores, tmp_path / "in_turn")
