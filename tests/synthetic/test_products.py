"""ecCodes reads every product as it was meant, and the files are the size of real ones."""

import tarfile
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import numpy as np
import pytest

from jma_ingest.synthetic import PRODUCTS, generate, guidance_csv
from jma_ingest.synthetic.delivery import Request
from jma_ingest.synthetic.packing import RunLength
from jma_ingest.synthetic.products import TABLE
from tests.oracle import eccodes_fields, single_messages
from tests.synthetic.sizes import LESS

TIME = datetime(2024, 1, 11, 12, tzinfo=UTC)
START = np.datetime64("2024-01-11T12")
HOUR = timedelta(hours=1)
TEMPERATURE, RAIN = (0, 0, 0), (0, 1, 8)
NOT_ONE_MESSAGE = {"radar_tar", "eps1_members", "eps1_statistics", "eps1_guidance"}


def assert_values(record, grid, values, packing):
    np.testing.assert_allclose(record.latitude, grid.latitude, atol=1e-6)
    np.testing.assert_allclose(record.longitude, grid.longitude, atol=1e-6)
    present = ~np.isnan(values)
    assert np.array_equal(~np.isnan(record.values), present)
    decoded, values = record.values[present], values[present]
    if isinstance(packing, RunLength):
        assert not decoded[values == 0].any()
        decoded, values = decoded[values > 0], values[values > 0]
        table = np.array(packing.levels) / 10**packing.decimal
        tolerance = abs(values[::50, None] - table).min(axis=1) + 1e-4
        assert (abs(decoded - values)[::50] <= tolerance).all()
    else:
        assert (
            abs(decoded - values).max() <= np.ptp(values) / (2**packing.bits - 1) + 2e-7 * abs(values).max()
        )


@pytest.mark.integration
@pytest.mark.parametrize("product", sorted(set(PRODUCTS) - NOT_ONE_MESSAGE - {"gsm_global_upper"}))
def test_grib2_products(tmp_path, product):
    less = LESS.get(product, {})
    paths = generate(product, TIME, tmp_path, **less)
    records = (record for path in paths for record in eccodes_fields(path))
    for record, field in zip(records, TABLE[product].fields(Request(TIME, **less)), strict=True):
        assert record.codes == field.codes
        assert record.member == field.member
        assert record.derived == field.derived
        assert record.reference_time == START
        assert record.valid_time - START == field.lead
        assert record.surface_type == field.surface.type
        assert record.period == field.period
        assert record.level in (field.surface.value, 1.5)
        assert_values(record, field.grid, field.values(), field.packing)
    for path in paths:
        path.unlink()


@pytest.mark.parametrize(
    ("product", "tail"),
    [
        ("epsg_global", "EPSG_GPV_Rgl_Gll1p25deg_FD0000-0100_EM-all_grib2.bin"),
        ("epst_pressure", "EPST_GPV_Rjp_Gll0p375deg_L-pall_FD0000-0512_grib2.bin"),
        ("epsg_statistics", "EPSG_GPV_Rgl_Gll1p25deg_Eem_FD03-15_grib2.bin"),
        ("epsg_reforecast_japan_surface", "EPSG_GPV_Rjp_Gll0p375deg_Lsurf_FD0000-3400_EM-13_grib2.bin"),
        ("gsm_japan_20km_surface", "GSM_GPV_Rjp_Lsurf_FD0000-0312_grib2.bin"),
        ("rain_forecast_15h", "SRF_GPV_Gll5km_Prr60lv_FH07-15_grib2.bin"),
        ("landslide_risk_forecast", "MET_INF_Jdosha_Ggis1km_FH00-03_grib2.bin"),
        ("epsw_japan", "EPSW_GPV_Rjp_FD00-08_grib2.bin"),
        ("gsm_global_upper", "GSM_GPV_Rgl_FD0000_grib2.bin"),
        ("rain_forecast_10min", "SRF_GPV_Ggis1km_Prr60lv_Fper10min_FH01-06_grib2.bin"),
    ],
)
def test_names(product, tail):
    ((name, _),) = TABLE[product].files(Request(TIME, full=True))
    assert name == "Z__C_RJTD_20240111120000_" + tail


@pytest.mark.parametrize(("product", "size"), [("msm_surface", 63_774_673), ("msm_pressure", 50_522_465)])
def test_msm_has_the_size_that_jma_states(tmp_path, product, size):
    (path,) = generate(product, TIME.replace(year=2006), tmp_path, full=True)
    assert path.stat().st_size == size
    path.unlink()


@pytest.mark.parametrize(("product", "size"), [("epsw_global", 287_556_269), ("epsw_japan", 172_028_723)])
def test_51_members_would_have_the_size_that_jma_states(tmp_path, product, size):
    (path,) = generate(product, TIME, tmp_path, full=True, members=[0])
    shared = 16 + 21 + 72 + 4
    assert shared + 51 * (path.stat().st_size - shared) == size


@pytest.mark.parametrize(
    ("product", "fewest", "most"),
    [
        ("epsg_global", 8, 9.5),
        ("epsg_japan_surface", 10, 12),
        ("wave_ensemble", 7, 9),
        ("meps_pressure", 7.5, 9.5),
    ],
)
def test_bits_per_value(tmp_path, product, fewest, most):
    (path,) = generate(product, TIME, tmp_path, leads=[24 * HOUR])
    count = sum(np.isfinite(record.values).sum() for record in eccodes_fields(path))
    assert fewest < 8 * path.stat().st_size / count < most


def test_values_depend_on_labels_and_seed_alone(tmp_path):
    def read(time=TIME, **options):
        (path,) = generate("epsg_japan_surface", time, tmp_path, **options)
        return {(r.codes, r.member, r.valid_time): r.values.tobytes() for r in eccodes_fields(path)}

    whole, shuffled = read(), read(shuffle=True)
    assert shuffled == whole
    assert list(shuffled) != list(whole)
    assert read(leads=[6 * HOUR], members=[1], codes=[RAIN, TEMPERATURE]).items() < whole.items()
    everything = [*whole.values(), *read(seed=1).values(), *read(TIME - 3 * HOUR).values()]
    assert len(set(everything)) == len(everything)


def test_running_totals_never_fall_and_are_dry_in_places():
    fields = TABLE["epsg_japan_surface"].fields(Request(TIME, full=True, members=[2], codes=[RAIN]))
    totals = [field.values() for field in fields]
    assert fields[0].lead == 3 * HOUR
    assert all(
        (later >= earlier).all() and later.sum() > earlier.sum() for earlier, later in pairwise(totals)
    )
    assert 0.1 < (totals[0] == 0).mean() < 0.9


def test_radar_tar(tmp_path):
    (path,) = generate("radar_tar", TIME, tmp_path)
    rate, top = eccodes_fields(path)
    assert rate.codes == (0, 1, 201)
    assert top.codes == (0, 15, 192)
    assert 0.24 < np.isfinite(rate.values).mean() < 0.3
    assert 100_000 < path.stat().st_size < 200_000


def test_month_members_hold_two_runs(tmp_path):
    paths = generate("eps1_members", TIME, tmp_path)
    assert len(paths) == 4
    assert len(list(TABLE["eps1_members"].files(Request(TIME, full=True, members=[0])))) == 36
    model = TABLE["eps1_members"].model("Lp500_Ptt")
    runs = [(time, f) for time in (TIME - 24 * HOUR, TIME) for f in model.fields(Request(time))]
    for record, (time, field) in zip(eccodes_fields(paths[-1]), runs, strict=True):
        assert record.reference_time == time.replace(tzinfo=None)
        assert record.level == 500
        assert record.member == field.member
        assert record.valid_time - record.reference_time == field.lead
        assert_values(record, field.grid, field.values(), field.packing)


def test_month_statistics(tmp_path):
    request = Request(TIME)
    (path,) = generate("eps1_statistics", TIME, tmp_path)
    for record, field in zip(eccodes_fields(path), TABLE["eps1_statistics"].fields(request), strict=True):
        assert record.edition == 1
        assert record.codes == field.parameter
        assert (record.level or 0) == field.level
        assert record.valid_time - START == timedelta(field.p2)
        assert_values(record, field.grid, field.values, field.packing)
    assert len(TABLE["eps1_statistics"].fields(replace(request, full=True))) == 124
    (path,) = generate("eps1_statistics", TIME, tmp_path, full=True)
    assert len(list(single_messages(path.read_bytes()))) == 124


def test_guidance(tmp_path):
    name, text = guidance_csv(TIME, 20)
    first, *lines = text.splitlines()
    assert first == " 2024,    1,   11,"
    assert lines[0].startswith(" 2024,    1,    5, 2024,    1,   11,    7,   20,    1,    1,")
    assert {len(line) for line in lines} == {61 * 6}
    assert sum(line.endswith("-9999," * 53) for line in lines) == len(lines) / 12
    with tarfile.open(generate("eps1_guidance", TIME, tmp_path)[0]) as tar:
        assert len(tar.getnames()) == 3
        assert tar.extractfile(name).read().decode() == text


@pytest.mark.parametrize(
    ("product", "time", "options", "cause"),
    [
        ("nowcast", TIME, {}, "unknown product"),
        ("radar_1km", TIME.replace(tzinfo=None), {}, "time zone"),
        ("msm_surface", TIME, {"codes": [RAIN], "leads": [0 * HOUR]}, "no field"),
        ("eps1_statistics", TIME, {"test": True}, "production status"),
    ],
)
def test_impossible_requests_leave_nothing(tmp_path, product, time, options, cause):
    with pytest.raises(ValueError, match=cause):
        generate(product, time, tmp_path, **options)
    assert not list(tmp_path.iterdir())
