"""Every command, flag, setting and function of release 0.1 does today what it did then."""

from tests.cli import first_manual
from tests.cli.side_by_side import assert_kept, run_in_both, unexpected_statuses, unused, write_inputs

PRODUCTS = "calls", "products --json --config all.toml", "output"
IN_THE_UPGRADE_NOTES = [
    # The lead axis of `epsg_japan_*` grows to 816 h.
    (*PRODUCTS, "epsg_japan_pressure", "leads"),
    # `status` expects `epsw_*` every 12 hours.
    (*PRODUCTS, "epsw_global", "every"),
    (*PRODUCTS, "epsw_japan", "every"),
    # Only the stores that exist already stay in format version 1.
    ("stores", "*", "attributes", "format_version"),
    ("python", "open_dataset", "attributes", "format_version"),
]


def test_the_first_manual_still_holds(first_release_environment, tmp_path):
    write_inputs(inputs := tmp_path / "inputs", first_manual.EVERY_SETTING)
    old, new = run_in_both(first_manual, inputs, first_release_environment)
    added = new["interface"]["commands"].keys() - old["interface"]["commands"].keys()
    assert "repair" in added  # So two different releases did run.
    assert unexpected_statuses(old) == {}
    assert unused(old, inputs) == set()
    assert_kept(old, new, IN_THE_UPGRADE_NOTES)
