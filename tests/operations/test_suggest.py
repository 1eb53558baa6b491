"""`inspect --suggest` tries its own draft, and files in other formats are called what they are."""

import gzip
import io
import tempfile
from datetime import timedelta

import eccodes
import pytest
from PIL import Image

import jma_ingest
from jma_ingest.synthetic.grib2 import message
from tests import small
from tests.deliveries import RUN, deliver, flat, named, tar_of, write
from tests.processes import call, run_here
from tests.stores import load, open_store, refusal

WEATHER = "MET_GPV_Gll5km_Jtenkibunpu_FH01-43_NJ000{}_grib2.bin"
WEATHER_STORE = "met_gll5km_jtenkibunpu_nj000"


def field(value=1):
    return flat(value, grid=small.GRID, member=None, lead=timedelta(hours=3))


def test_a_draft_that_loads_is_printed_with_no_other_word(inbox, tmp_path, monkeypatch):
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    result = run_here("inspect", "--suggest", deliver(inbox, [field()], "NEW_FH03.bin"))
    assert result.stdout.startswith("[products.new]")
    assert result.stderr == ""
    assert list(scratch.iterdir()) == []


def test_a_draft_that_does_not_load_says_why(inbox, stores, config):
    good = deliver(inbox, [field()], "NEW_FH03.bin")
    bad = deliver(inbox, [field(1), field(2)], "NEW_FH03-06.bin")
    result = run_here("inspect", "--suggest", good, bad, status=1)
    reason = refusal(bad, stores, config(result.stdout)).partition("two fields")[2]
    assert reason
    assert f"The draft does not load {bad.name}" in result.stderr
    assert reason in result.stderr
    assert f"# The draft does not load {bad.name}" in result.stdout
    assert good.name not in result.stderr


def test_the_trial_decodes_the_values_too(inbox):
    file = write(inbox / named(RUN, "NEW.bin"), small.frame_bytes(0)[:-8] + b"\xff" * 4 + b"7777")
    assert "corrupt" in run_here("inspect", "--suggest", file, status=1).stderr


def test_a_name_with_a_line_break_stays_in_its_comment(inbox, config):
    file = deliver(inbox, [field(1), field(2)], "NEW\r[x]\x1b.bin")
    draft = run_here("inspect", "--suggest", file, status=1).stdout
    assert "\x1b" not in draft
    assert "new_x" in call("products", "--config", config(draft))


def test_the_trial_touches_none_of_the_users_folders(inbox, stores, config, tmp_path):
    file = deliver(inbox, [field()], "NEW_FH03.bin")
    settings = config(f'stores = "{stores}"\nstate = "{tmp_path}/state"\nafter = "delete"')
    before = sorted(tmp_path.rglob("*"))
    call("inspect", "--suggest", file, "--config", settings)
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("sample", ["n00", "c01"])
@pytest.mark.parametrize("packed", [False, True], ids=["loose", "in a bundle"])
def test_corrections_match_the_draft_and_win_whatever_their_dates(inbox, stores, config, sample, packed):
    marks = ("n00", "c01", "c02")
    files = {
        mark: deliver(inbox / "loose", [field(number)], WEATHER.format(mark), modified=1_705_000_000 - number)
        for number, mark in enumerate(marks)
    }
    settings = config(call("inspect", "--suggest", files[sample]))
    if packed:
        load(
            write(inbox / "all.tar", tar_of({f.name: f.read_bytes() for f in files.values()})),
            stores,
            settings,
        )
    else:
        for mark in ("c02", "n00", "c01"):
            load(files[mark], stores, settings)
    assert open_store(stores, WEATHER_STORE).temperature_surface.max() == 2
    call("verify", "--stores", stores, "--config", settings)


def bufr():
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def picture():
    Image.new("L", (2, 2)).save(file := io.BytesIO(), "PNG")
    return file.getvalue()


OTHER_FORMATS = [
    ("OBS_AMDS_Rjp_N1_bufr4.bin", bufr, "BUFR"),
    ("OBS_AMDS_Rjp_N1_bufr4.bin.gz", lambda: gzip.compress(bufr()), "BUFR"),
    ("WPR_SEQ_RS47406_bufr.bin", lambda: b"IUPC41 RJTD 101200\r\r\n" + bufr(), "BUFR"),
    ("MSM_GUID_Rjp_P-all_JRpoint_plain.xml", lambda: b'<?xml version="1.0"?><Report/>', "XML"),
    ("OCN_GPV_Rnwpa.nc", lambda: b"\x89HDF\r\n\x1a\n" + bytes(99), "NetCDF or HDF"),
    ("MET_CHT_JCIasas_image.png", picture, "a picture"),
    ("MET_CHT_JCIasas_image.pdf", lambda: b"%PDF-1.4\n", "PDF"),
]


@pytest.mark.parametrize(("tail", "content", "format"), OTHER_FORMATS)
def test_another_format_is_named_as_unsupported(inbox, stores, config, tail, content, format):
    words = f"unsupported: this is {format},"
    file = write(inbox / named(RUN, tail), content())
    assert words in load(file, stores).ignored[0].reason
    for flags in (["--suggest"], ["--sections"], []):
        assert words in run_here("inspect", file, *flags, status=1).stderr

    entry = config('[products.mine]\nfiles = ["MINE*"]\nkind = "observation"\nstep = "1h"')
    disguised = write(inbox / named(RUN, "MINE_grib2.bin"), content())
    assert words in refusal(disguised, stores, entry)


def test_text_is_known_by_its_name_alone(inbox, stores):
    file = write(inbox / named(RUN, "OBS_LIST.csv"), b"station,rain\n")
    assert "unsupported: this is plain text" in load(file, stores).ignored[0].reason
    assert "unsupported: this is plain text" in run_here("inspect", "--suggest", file, status=1).stderr


def test_a_bulletin_header_that_mentions_bufr_does_not_hide_grib(inbox):
    file = write(inbox / named(RUN, "NEW.bin"), b"NOT BUFR 101200\r\r\n" + message(RUN, [field(5)]))
    assert jma_ingest.read_grib(file)[0].values.max() == 5
