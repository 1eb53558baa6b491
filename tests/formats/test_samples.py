import hashlib
import json
import shutil

import numpy as np
import pytest

import jma_ingest
from jma_ingest.errors import UnsupportedError
from tests.deliveries import MEPS, RADAR_TAR
from tests.oracle import eccodes_fields
from tests.stores import digest


def test_every_sample_bit_for_bit(samples):
    expected = json.loads((samples / "expected.json").read_text())
    files = {str(path.relative_to(samples)) for path in samples.glob("*/*")}
    assert files - set(expected) == {RADAR_TAR, "other/40bytes.grib"}
    for name, entry in expected.items():
        values = [field.values for field in jma_ingest.read_grib(samples / name)]
        if "fields" in entry:
            assert [(list(v.shape), digest(v)) for v in values] == [
                (f["shape"], f["sha256"]) for f in entry["fields"]
            ], name
        else:
            assert len(values) == entry["field_count"]
            assert (
                hashlib.sha256(b"".join(v.tobytes() for v in values)).hexdigest()
                == entry["sha256_of_all_fields"]
            )


def test_labels_and_axes_agree_with_eccodes(samples):
    for path in [samples / MEPS, samples / RADAR_TAR, *samples.glob("jma/*SRF*"), *samples.glob("other/*")]:
        if path.name != "40bytes.grib":
            for ours, theirs in zip(jma_ingest.read_grib(path), eccodes_fields(path), strict=True):
                assert ours.reference_time == theirs.reference_time
                assert ours.valid_time == theirs.valid_time
                assert ours.member == theirs.member
                assert ours.level == (theirs.level if theirs.surface_type == 100 else None)
                np.testing.assert_allclose(ours.latitude, theirs.latitude, atol=5.1e-7)
                np.testing.assert_allclose(ours.longitude, theirs.longitude, atol=5.1e-7)


def test_jpeg_2000_is_refused_by_its_template(samples):
    with pytest.raises(
        UnsupportedError, match=r"40bytes.grib: unsupported: field 1, offset \d+: .* template 5\.40"
    ):
        jma_ingest.read_grib(samples / "other/40bytes.grib")


def test_the_name_does_not_matter(samples, tmp_path):
    fields = jma_ingest.read_grib(shutil.copy(samples / RADAR_TAR, tmp_path / "anything"))
    assert [field.variable for field in fields] == ["precipitation_rate", "echo_top_height"]
