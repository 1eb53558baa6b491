"""Each kind of store has its own type of layout, and writes the JSON that earlier releases wrote."""

from pathlib import Path

import pytest

from jma_ingest.stores.kinds import KINDS
from jma_ingest.stores.layout.files import LAYOUT, LAYOUT_TYPES, layout_files, parse_layout
from jma_ingest.stores.series.layout import SeriesLayout
from tests import small
from tests.processes import call

FROZEN = sorted(Path(__file__).parent.glob("version*/*.zarr"))


def assert_written_as_it_is(store):
    layout = parse_layout((store / LAYOUT).read_bytes())
    on_disk = {str(path.relative_to(store)): path.read_bytes() for path in store.glob("*/layout.json")}
    assert layout_files(layout) == on_disk


@pytest.mark.parametrize("store", FROZEN, ids=lambda store: f"{store.parent.name}/{store.name}")
def test_a_frozen_layout_is_written_again_byte_for_byte(store):
    assert_written_as_it_is(store)


def test_the_frozen_stores_cover_every_kind_but_the_series():
    frozen_types = {type(parse_layout((store / LAYOUT).read_bytes())) for store in FROZEN}
    assert frozen_types == set(LAYOUT_TYPES.values())
    assert KINDS.keys() - frozen_types == {SeriesLayout}


def test_the_series_of_an_earlier_release_are_written_again_byte_for_byte(
    second_release, inbox, stores, small_config
):
    flags = "--stores", stores, "--config", small_config
    small.frame(inbox, 0)
    small.ensemble(inbox, 0, [0, 3])
    second_release("load", inbox, *flags)
    second_release("series", *flags)
    for name in ("radar_1km_series.zarr", "epsg_japan_surface_latest_series.zarr"):
        assert_written_as_it_is(stores / name)
    assert ": 0 faults" in call("verify", *flags)
