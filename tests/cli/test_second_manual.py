"""Every command, flag, setting and function of release 0.2 does today what it did then."""

import shapely

from jma_ingest.synthetic import guidance_csv
from tests import small
from tests.bundles import bundle, frames
from tests.cli import first_manual, second_manual
from tests.cli.side_by_side import assert_kept, run_in_both, unexpected_statuses, unused, write_inputs
from tests.deliveries import RUN, hours, write
from tests.download.mirrors import TAR, PythonServer, publish, publish_tars
from tests.polygons import with_gdal

IN_THE_UPGRADE_NOTES = {
    # There is a column for each `--sum` and each `--above`, where the last alone used to count.
    (second_manual.TWO_SUMS, "output"): "time,precipitation_sum_30min,precipitation_sum_1h\n"
    "2024-01-10T13:00:00+00:00,16.5,31.5\n",
    (second_manual.TWO_THRESHOLDS, "output"): "time,precipitation_sum_6h_above_15,"
    "precipitation_sum_6h_above_20\n2024-01-11T03:00:00+09:00,66.666664,33.333332\n",
    # `retain` counts back from a store's newest frame, and no longer from the present.
    (second_manual.RETAIN, "output"): "radar_1km.zarr: would prune 0 times in 0 shards\n",
    # `load` refuses a `rain` setting other than the one that the store was created with.
    (second_manual.OTHER_RAIN, "status"): 1,
    (second_manual.OTHER_RAIN, "output"): "0 stored, 0 ignored, 1 failed\n",
    # `fetch` checks that each file is whole.
    (second_manual.HALF_A_FILE, "status"): 1,
    (second_manual.HALF_A_FILE, "output"): "0 downloaded (0.0 MB), 0 fetched before, 1 not fetched\n",
}
"""These are the only results that may differ, each with the value that it has today."""


def write_more_inputs(folder):
    bundle(folder / "second/frames.zip", frames([10, 11, 12]))
    small.ensemble(folder / "second", 12, [0, 3, 6])
    name, text = guidance_csv(RUN, 1, leads=hours(24))
    write(folder / "second" / name, text.encode())
    small.frame(folder / "early", -1000)
    small.ensemble(folder / "later", 24, [0, 3])
    write(small.frame(folder / "broken", 0), b"\xff" * 99)
    basins = [("利根川", shapely.box(136.2, 36.1, 138.7, 38)), ("coast", shapely.box(140, 38, 141.9, 39.9))]
    with_gdal(folder / "shapes.gpkg", basins, field="river", layer="basins")
    with_gdal(folder / "shapes.gpkg", basins[:1], layer="others")
    write(folder / "retain.toml", with_key("radar_1km", 'retain = "1d"'))
    write(folder / "other_rain.toml", with_key("epsg_japan_surface", 'rain = "per step"'))


def with_key(product, key):
    """Return the small settings, with one more key for a product."""
    return small.SETTINGS.replace(f"[products.{product}]", f"[products.{product}]\n{key}").encode()


def test_the_second_manual_still_holds(second_release_environment, tmp_path):
    inputs, published = tmp_path / "inputs", tmp_path / "mirror"
    publish_tars(published, 0, 1, 2, small.NOW)
    publish(published, small.frame_time(-100), TAR, small.tar_bytes(-100)[:700])
    with PythonServer(published) as mirror:
        more_settings = second_manual.MORE_SETTINGS.replace("MIRROR", mirror.url)
        write_inputs(inputs, first_manual.EVERY_SETTING + more_settings)
        write_more_inputs(inputs)
        words = {"MIRROR": mirror.url, "YESTERDAY": small.frame_time(small.NOW - 144).isoformat()}
        old, new = run_in_both(second_manual, inputs, second_release_environment, **words)

    added = new["interface"]["commands"].keys() - old["interface"]["commands"].keys()
    assert "serve" in added  # So two different releases did run.
    assert unexpected_statuses(old) == {}
    assert unused(old, inputs) == set()
    assert_kept(old, new, [("calls", line, part) for line, part in IN_THE_UPGRADE_NOTES])
    for (line, part), today in IN_THE_UPGRADE_NOTES.items():
        assert new["calls"][line][part] == today
