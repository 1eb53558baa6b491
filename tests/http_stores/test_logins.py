"""A login reaches nginx over TLS, and its password reaches nothing else."""

import logging
import pickle

import pytest
import xarray as xr

import jma_ingest
from jma_ingest import StorageError
from tests.http_stores.web_servers import PASSWORD, USER, nginx, self_signed, shows_password, with_login
from tests.processes import call, run, run_here
from tests.series import PLACE


@pytest.fixture
def radar_url(archive, tool, tmp_path, monkeypatch):
    certificate = self_signed(tool("openssl"), tmp_path)
    monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
    directives = f"""
        auth_basic stores; auth_basic_user_file users;
        root {archive}; location /mirror/ {{ alias {archive}/; }}
    """
    with nginx(tool("nginx"), tmp_path / "nginx", directives, certificate) as url:
        yield f"{url}/radar_1km.zarr"


def test_a_login_in_the_address_or_in_netrc(archive, radar_url, tmp_path):
    expected = call("point", archive / "radar_1km.zarr", *PLACE)
    assert call("point", with_login(radar_url), *PLACE) == expected

    advice = run_here("point", radar_url, *PLACE, status=1).stderr.split("`")[1]
    (tmp_path / "netrc").write_text(advice.replace("USER", USER).replace("PASSWORD", PASSWORD))
    assert call("point", radar_url, *PLACE) == expected

    log = run_here("point", with_login(radar_url, f"{USER}:wrong-w0rd"), *PLACE, status=1).stderr
    assert "the user name or password is wrong" in log
    assert not shows_password(log)


def test_a_certificate_that_is_not_trusted(radar_url, monkeypatch):
    monkeypatch.delenv("SSL_CERT_FILE")
    log = run_here("point", with_login(radar_url), *PLACE, status=1).stderr
    assert "the server's certificate is not trusted (self" in log
    assert "SSL_CERT_FILE" in log


def test_a_move_to_https_is_followed_once(archive, radar_url, scripted):
    secure = radar_url.rpartition("/")[0]
    scripted.intercept = lambda request: request.answer(301, Location=secure + request.path)
    address = with_login(f"{scripted.url}/radar_1km.zarr")
    assert call("point", address, *PLACE) == call("point", archive / "radar_1km.zarr", *PLACE)
    assert len(scripted.requests) == 1


def test_no_answer_has_the_password(radar_url, tmp_path, caplog):
    """Joined stores of one name are called by their addresses."""
    caplog.set_level(logging.DEBUG)
    stores = [with_login(radar_url), with_login(radar_url.replace("/radar", "/mirror/radar"))]
    table = call("point", *stores, *PLACE)
    assert f",{radar_url}," in table
    call("export", *stores, "-o", tmp_path / "rain.nc")
    datasets = [
        xr.load_dataset(tmp_path / "rain.nc"),
        jma_ingest.point(stores, lat=40, lon=135),
        jma_ingest.grid(stores, chunks="auto"),
        jma_ingest.open_store(stores[0]),
        jma_ingest.open_store(stores[0], chunks="auto"),
    ]
    for dataset in datasets:
        assert not shows_password(repr(dict(dataset.__dask_graph__() or {})))
        assert not shows_password(repr([variable._data for variable in dataset.variables.values()]))
        assert not shows_password(repr(pickle.loads(pickle.dumps(dataset)).to_dict(encoding=True)))
    assert not shows_password(table + caplog.text)


@pytest.mark.parametrize(
    ("name", "flags"),
    [("radar.zarr", ""), ("", ""), ("radar_1km.zarr", "--run complete"), ("radar_1km.zarr?x", "")],
)
def test_no_error_has_the_password(radar, scripted, name, flags):
    log = run_here("point", with_login(f"{scripted.url}/{name}"), *PLACE, *flags.split(), status=2).stderr
    assert scripted.url in log
    assert not shows_password(log)


@pytest.mark.parametrize("password", ["1/w0rd", "w0rd/1", "a?w0rd", "w0rd#1", "[w0rd", "w0rd\x07"])
def test_a_password_that_is_not_encoded_is_neither_shown_nor_sent(scripted, password):
    # Up to the first slash, this would otherwise pass for a host and a port.
    login = f"127.0.0.1:{password}".replace(":1/", f":{scripted.server_port}/")
    log = run_here("point", with_login(f"{scripted.url}/radar_1km.zarr", login), *PLACE, status=2).stderr
    assert not shows_password(log)
    assert not scripted.requests


def test_an_exception_does_not_have_the_password(radar, scripted):
    scripted.intercept = lambda request: request.answer(403)
    with pytest.raises(StorageError) as raised:
        jma_ingest.open_store(with_login(f"{scripted.url}/radar_1km.zarr"))
    assert not shows_password(repr(raised.value))


def test_workers_log_in_too(archive, radar_url, tmp_path):
    call("export", archive / "radar_1km.zarr", "--sum", "1h", "-o", tmp_path / "here.nc")
    done = run("export", with_login(radar_url), "--sum", "1h", "--workers", 1, "-o", tmp_path / "there.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "there.nc"), xr.load_dataset(tmp_path / "here.nc"))
    assert not shows_password(done.stderr)
