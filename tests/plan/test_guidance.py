import copy
import gzip
import re

import pytest

from jma_config import catalog
from jma_ingest.synthetic import guidance_csv
from tests.deliveries import RUN, hours, named, tar_of, write
from tests.stores import assert_same, load, open_store, refusal, snapshot

NAME, TEXT = guidance_csv(RUN, 20, leads=hours(0, 24))
LINES = TEXT.splitlines()
UNPADDED = TEXT.replace(" ", "")

SAVED = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "crlf": TEXT.replace("\n", "\r\n").encode(),
    "title in shift_jis": f"１か月予報ガイダンス,関東甲信地方\r\n{TEXT}".encode("cp932"),
    "no padding": UNPADDED.encode(),
    "no last comma": TEXT.replace(",\n", "\n").encode(),
    "no last comma or newline": TEXT.replace(",\n", "\n").rstrip().encode(),
    "excel": UNPADDED.replace(",\n", "\r\n").replace("\r\n", "," * 58 + "\r\n", 1).encode(),
    "blank lines": ("\n" + TEXT.replace("\n", "\n\n,,,\n")).encode(),
    "quoted": re.sub(r"(-?\d+)", r'"\1"', UNPADDED).encode(),
    "tabs": UNPADDED.replace(",", "\t").encode(),
}


@pytest.fixture(scope="module")
def as_delivered(tmp_path_factory):
    """Return the snapshot of the store that the file gives as JMA sends it."""
    folder = tmp_path_factory.mktemp("as_delivered")
    load(write(folder / NAME, TEXT.encode()), folder / "stores")
    return snapshot(folder / "stores")


@pytest.mark.parametrize("form", SAVED)
def test_as_people_save_it(as_delivered, inbox, stores, form):
    load(write(inbox / NAME, SAVED[form]), stores)
    assert_same(stores, as_delivered)


def changed(line, column, cell):
    cells = LINES[line - 1].split(",")
    cells[column - 1] = cell
    return "\n".join([*LINES[: line - 1], ",".join(cells), *LINES[line:], ""])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (changed(3, 14, "1.5"), "line 3: column 14: '1.5' is not a whole number"),
        (changed(2, 12, ""), "line 2: column 12"),
        (changed(2, 12, "1,2"), "line 2: 62 cells where 61 belong"),
        (changed(2, 8, "35"), "line 2: region 35"),
        (changed(2, 9, "9"), "line 2: element 9"),
        (changed(2, 10, "3"), "line 2: method 3"),
        (changed(2, 7, "14"), "line 2: the dates are not 14 days"),
        (changed(1, 3, "11"), "the name says 2024-01-10T12:00:00Z, but the reference time is 2024-01-11"),
        (TEXT + LINES[1] + "\n", f"line {len(LINES) + 1}: two rows for one slot, with line 2"),
        (TEXT[:-3], f"truncated: line {len(LINES)}"),
        (LINES[0] + "\n", "truncated"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_line_is_named(inbox, stores, text, cause):
    assert cause in refusal(write(inbox / NAME, text.encode()), stores)


def test_loose_files_a_compressed_tar_and_corrections_agree_in_any_order(inbox, tmp_path):
    files = dict(guidance_csv(RUN, region, leads=hours(24)) for region in (1, 2))
    tar = gzip.compress(tar_of({name: text.encode() for name, text in files.items()}))
    name, text = guidance_csv(RUN, 2, leads=hours(0, 24), seed=1)
    paths = [
        write(inbox / named(RUN, "EPS1_GUID_Rjp_JRlong_P-all_tablr.tar"), tar, 1000),
        write(inbox / name, text.encode(), 2000),
    ]
    for path, other in zip(paths, reversed(paths), strict=True):
        load(path, tmp_path / "forward")
        load(other, tmp_path / "backward")
    assert_same(tmp_path / "backward", tmp_path / "forward")
    load(paths[1], tmp_path / "alone")
    found, alone = (open_store(tmp_path / folder, "eps1_guidance") for folder in ("backward", "alone"))
    assert found.sel(region=2).equals(alone.sel(region=2))
    assert found.present.sel(region=1).any("member").values.tolist() == [[False, True]]


def test_snowfall_is_not_missed_in_summer(inbox, stores, caplog):
    name, text = guidance_csv(RUN.replace(month=7), 20, leads=hours(0))
    header, *rows = text.splitlines(keepends=True)
    snowless = [row for row in rows if int(row.split(",")[8]) not in (7, 17, 18)]
    assert len(snowless) < len(rows)
    load(write(inbox / name, "".join([header, *snowless]).encode()), stores)
    assert not caplog.text
    without_the_last = [line for line in LINES if line == LINES[0] or int(line.split(",")[8]) != 18]
    load(write(inbox / NAME, "\n".join([*without_the_last, ""]).encode()), stores)
    assert "no rows of element 18" in caplog.text


def test_a_file_cut_between_lines_gets_a_warning(inbox, stores, caplog):
    load(write(inbox / NAME, TEXT.encode()), stores)
    assert not caplog.text
    load(write(inbox / "cut" / NAME, "\n".join([*LINES[:20], ""]).encode()), stores)
    assert "is the file whole?" in caplog.text


def test_a_catalog_with_the_windows_in_another_order_misplaces_nothing(
    as_delivered, inbox, stores, monkeypatch
):
    load(write(inbox / NAME, TEXT.encode(), modified=1e9), stores)
    tables = catalog._packaged()
    tables["guidance"]["windows"].reverse()
    monkeypatch.setattr(catalog, "_packaged", lambda: copy.deepcopy(tables))
    correction = write(inbox / NAME, TEXT.encode())
    assert "was created with other labels along `window`" in refusal(correction, stores)
    assert_same(stores, as_delivered)
