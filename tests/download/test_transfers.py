"""Servers that cut, refuse, mislead or want a password."""

import base64
import gzip
import hashlib
import os
import ssl
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from email.utils import formatdate

import pytest
from typer import BadParameter

import jma_ingest
from jma_config.settings import load_settings
from jma_config.values import SettingsError
from jma_ingest.download import fetcher
from jma_ingest.download.arguments import FLAGS
from jma_ingest.download.changes import has_changed
from jma_ingest.download.client import Client
from jma_ingest.download.origin import origin_of
from jma_ingest.download.transfer import download
from tests import small
from tests.deliveries import RUN, named
from tests.download.mirrors import DAY, MODIFIED, TAR, PythonServer, answer, publish, publish_tars
from tests.processes import call, eventually

WHOLE = small.tar_bytes(0)
SIZE = len(WHOLE)
DATE = formatdate(MODIFIED, usegmt=True)
CUT = answer(200, WHOLE[:1000], Content_Length=SIZE, Last_Modified=DATE)
PASSWORD = "s3cr3t"


def part(first, last=SIZE, **headers):
    return answer(206, WHOLE[first:last], Content_Range=f"bytes {first}-{last - 1}/{SIZE}", **headers)


@pytest.fixture
def tar(root):
    return publish_tars(root, 0)[0]


@pytest.mark.parametrize("changed", [False, True])
def test_apache_resumes_a_cut_file_unless_it_has_changed(tar, server, apache, into, fetch, fetched, changed):
    server.scripts[TAR] = [CUT, answer(403)]
    fetch(status=1)
    assert tar.name not in fetched()
    if changed:
        tar.write_bytes(small.tar_bytes(1))
        os.utime(tar, (MODIFIED + 60, MODIFIED + 60))
    fetch(source=(mirror := apache()).url)
    status, size, _, _ = mirror.requests(2)[1]
    assert status == ("200" if changed else "206")
    assert int(size) == (SIZE if changed else SIZE - 1000)
    copy = into / "2024/01/10" / tar.name
    assert copy.read_bytes() == tar.read_bytes()
    assert copy.stat().st_mtime == tar.stat().st_mtime
    assert fetched() == [tar.name]


@pytest.mark.parametrize(
    ("script", "requests"),
    [
        pytest.param([CUT], 2, id="no ranges"),
        pytest.param(
            [CUT, *(part(at, at + 1000) for at in range(1000, 9000, 1000)), part(9000)], 10, id="bits"
        ),
        pytest.param([CUT, part(500)], 3, id="another range"),
        pytest.param([CUT, part(1000, Last_Modified=formatdate(1, usegmt=True))], 3, id="If-Range unheeded"),
        pytest.param([CUT, part(1000, Content_Encoding="compress")], 3, id="range of an encoding"),
        pytest.param([CUT, answer(416)], 3, id="range refused"),
        pytest.param([answer(200, WHOLE[:1000], Content_Length=None)], 2, id="cut with no length"),
        pytest.param([answer(200, WHOLE, Content_Length=None)], 1, id="whole with no length"),
        pytest.param([answer(200, gzip.compress(WHOLE), Content_Encoding="gzip")], 1, id="encoded"),
        pytest.param([answer(200, WHOLE, Content_Type="text/html")], 1, id="called HTML"),
        pytest.param([lambda handler: None], 2, id="no answer"),
    ],
)
def test_the_file_ends_up_whole(tar, server, into, fetch, fetched, script, requests):
    server.scripts[TAR] = list(script)
    fetch()
    assert (into / "2024/01/10" / tar.name).read_bytes() == WHOLE
    assert fetched() == [tar.name]
    assert len(server.downloads()) == requests


@pytest.mark.parametrize(
    ("headers", "condition"),
    [
        ({"ETag": '"a"'}, '"a"'),
        ({"ETag": 'W/"a"'}, None),
        ({}, DATE),
        ({"Last_Modified": formatdate(2**32, usegmt=True)}, None),
    ],
)
def test_only_a_strong_validator_resumes(tar, server, fetch, headers, condition):
    server.scripts[TAR] = [
        answer(200, WHOLE[:1000], Content_Length=SIZE, **{"Last_Modified": DATE} | headers)
    ]
    fetch()
    sent = server.requests[-1].headers
    assert sent.get("If-Range") == condition
    assert ("Range" in sent) == bool(condition)


def test_a_cookie_that_is_not_ascii_does_no_harm(tar, server, fetch, fetched):
    server.scripts[TAR] = [answer(302, Location=f"{tar.name}?again", Set_Cookie="a=\xe9")]
    fetch()
    assert fetched() == [tar.name]


def test_two_fetches_of_one_file_download_it_once(tar, server, into, fetched):
    def once_both_have_listed(handler):
        eventually(lambda: len(server.requests) >= 3)
        answer(200, WHOLE)(handler)

    server.scripts[TAR] = [once_both_have_listed]
    # The threads call the function, because Typer cannot parse two command lines at once.
    options = {"start": DAY, "end": DAY, "into": into, "source": server.url}
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(lambda _: jma_ingest.fetch("radar_1km", **options), range(2)))
    assert all(result.ok for result in results)
    assert sorted(result.fetched_before for result in results) == [0, 1]
    assert server.downloads() == [tar.name]
    assert fetched() == [tar.name]


def test_a_file_that_another_fetch_brings_just_after_it_was_missed(tar, server, fetch, monkeypatch):
    def after_another_fetch(*arguments):
        monkeypatch.setattr(fetcher, "download", download)
        fetch()
        return download(*arguments)

    monkeypatch.setattr(fetcher, "download", after_another_fetch)
    assert "0 downloaded (0.0 MB), 1 fetched before" in fetch()
    assert server.downloads() == [tar.name]


def test_a_gz_file_stays_compressed(root, server, into, fetch):
    file = publish(root, RUN, f"{small.RADAR}.gz", gzip.compress(small.frame_bytes(0)))
    server.scripts[".gz"] = [answer(200, file.read_bytes(), Content_Encoding="gzip")]
    fetch()
    assert (into / "2024/01/10" / file.name).read_bytes() == file.read_bytes()


def test_an_encodings_length_is_no_sign_of_change(tar, server):
    server.scripts[TAR] = [answer(200, Content_Length=99, Content_Encoding="gzip", Last_Modified=DATE)]
    with closing(Client(origin_of(load_settings(), ["radar_1km"], server.url, FLAGS), 0, FLAGS)) as client:
        assert not has_changed(client, tar.name, tar)


def test_backing_off_heeds_retry_after(tar, server, fetch, fetched, waits):
    def until(handler):
        handler.date_time_string = lambda: DATE
        answer(503, Retry_After=formatdate(MODIFIED + 90, usegmt=True))(handler)

    server.scripts[TAR] = [
        answer(500),
        answer(502),
        answer(429, Retry_After=45),
        until,
        answer(503, Retry_After="?"),
    ]
    fetch()
    assert waits == [0, 1, 2, 4, 45, 90, 32]
    assert fetched() == [tar.name]


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ([answer(500)] * 6, "HTTP 500 Internal Server Error, after 6 tries"),
        ([answer(404)], "HTTP 404"),
        ([answer(200, b"\n<!DOCTYPE html><title>Busy</title>")], "sent an HTML page in place of the file"),
        ([answer(200, b"Sorry", Content_Type="text/html")], "sent an HTML page in place of the file"),
        ([answer(200)], "sent nothing in place of the file"),
        ([answer(302, Location="http://xn--/")], "something that is no address"),
        ([answer(302, Location=named(RUN, TAR))] * 6, "too many redirects"),
    ],
)
def test_one_bad_file_costs_no_other_and_is_tried_again(root, server, fetch, fetched, script, message):
    bad, good = publish_tars(root, 0, 1)
    server.scripts[bad.name] = list(script)
    assert message in fetch(status=1)
    assert fetched() == [good.name]
    assert "1 downloaded" in fetch()


@pytest.mark.parametrize(
    ("script", "requests"),
    [([answer(503)] * 99, 18), ([answer(429)] * 99, 6), ([answer(429, Retry_After=9999)], 1)],
)
def test_a_server_in_trouble_is_left_alone(root, server, fetch, script, requests):
    publish_tars(root, *range(5))
    server.scripts[TAR] = list(script)
    assert "The same command goes on" in fetch(status=1)
    assert len(server.downloads()) == requests


def test_a_server_that_is_down(root, fetch):
    with PythonServer(root) as gone:
        pass
    assert "cannot connect" in fetch(source=gone.url, status=1)


def test_an_error_page_is_not_an_empty_day(tar, server, fetch):
    server.scripts["/"] = [answer(200, b"<title>Maintenance</title><a href='/'>home</a>")]
    assert "no listing, titled 'Maintenance'" in fetch(status=1)
    tar.unlink()
    assert "nothing for radar_1km" in fetch()


def test_links_and_redirects_stay_on_the_server_and_in_the_folder(root, server, tmp_path, fetch):
    files = publish_tars(root, 0, 1, 2, 3)
    names, folder = [file.name for file in files], files[0].parent.relative_to(root)
    escape = named(RUN, "MSM_GPV_Rjp_Lsurf_FH%2F..%2F..%2F..%2F..%2F..%2Fx_grib2.bin")
    with PythonServer(root) as other:
        links = [f"{other.url}{folder}/{names[0]}", f"../{names[0]}", escape, "http://[", "?C=N;O=D"]
        links += [
            f"/{folder}/{names[1]}",
            f"{server.url}{folder}/{names[2]}",
            f"./{names[3].replace('_', '%5F')}",
        ]
        server.scripts["/"] = [answer(200, "".join(f'<A HREF="{link}">x</A>' for link in links).encode())] * 2
        server.scripts[names[1]] = [answer(302, Location=f"{other.url}{folder}/{names[1]}")]
        server.scripts[names[2]] = [answer(301, Location=f"{names[2]}?moved")]
        said = fetch(products=["radar_1km", "msm_surface"], status=1)
    assert not other.requests
    assert "passed over 3 links out of the folder" in said
    assert f"redirected to another server, {other.url[:-1]};" in said
    assert sorted(path.name for path in tmp_path.rglob("*") if path.is_file()) == names[2:]


def test_a_move_to_https_is_followed_once(root, tar, server, tmp_path, tool, fetch, fetched, monkeypatch):
    key, certificate = tmp_path / "key.pem", tmp_path / "certificate.pem"
    request = "req -x509 -newkey ed25519 -nodes -subj /CN=mirror -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([tool("openssl"), *request.split(), "-keyout", key, "-out", certificate], check=True)
    (tls := ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)).load_cert_chain(certificate, key)
    with PythonServer(root, tls) as secure:
        server.scripts["/"] = [answer(301, Location=f"{secure.url}{tar.parent.relative_to(root)}/")] * 2
        assert "CERTIFICATE_VERIFY_FAILED" in fetch(status=1)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificate))
        fetch()
    assert fetched() == [tar.name]
    assert len(server.requests) == 2


def test_passwords_reach_apache_and_no_log(root, apache, tmp_path, into, config, fetch, monkeypatch, capsys):
    digest = base64.b64encode(hashlib.sha1(PASSWORD.encode()).digest()).decode()
    (root / "users").write_text(f"kei:{{SHA}}{digest}\n")
    url = apache(f"AuthType Basic\nAuthName files\nAuthUserFile {root}/users\nRequire valid-user").url
    said = []

    def expect(words, step, **options):
        publish_tars(root, step)
        said.append(fetch(**{"source": url} | options))
        assert words in said[-1]

    expect("put a user name and password in .netrc", 0, status=1)
    expect("password is wrong", 0, source=url.replace("//", f"//kei:{PASSWORD}x@"), status=1)
    expect("1 downloaded", 0, source=url.replace("//", f"//kei:{PASSWORD}@"))
    (tmp_path / "netrc").write_text(f"machine 127.0.0.1 login kei {PASSWORD}\n")
    expect("netrc: bad syntax", 1, status=1)
    (tmp_path / "netrc").write_text(f"machine 127.0.0.1 login kei password {PASSWORD}\n")
    expect("1 downloaded", 1)
    (tmp_path / "netrc").unlink()

    settings = config(f'[sources.rish]\nurl = "{url}"\nuser_env = "WHO"\npassword_env = "WORD"\n')
    monkeypatch.setenv("WHO", "kei")
    with pytest.raises(SettingsError, match="password_env: no environment variable"):
        fetch("--config", settings, source=url)
    monkeypatch.setenv("WORD", PASSWORD)
    publish_tars(root, 2)
    said.append(call("fetch", "radar_1km", "--from", DAY, "--to", DAY, "--into", into, "--config", settings))
    assert "1 downloaded" in said[-1]
    assert PASSWORD not in "".join(said) + capsys.readouterr().err


def test_a_mirror_gets_no_password_that_is_not_its_own(
    root, tar, server, tmp_path, config, fetch, monkeypatch
):
    monkeypatch.setenv("WORD", PASSWORD)
    (tmp_path / "netrc").write_text(f"default login kei password {PASSWORD}\n")
    with PythonServer(root) as own:
        fetch(
            "--config", config(f'[sources.rish]\nurl = "{own.url}"\nuser_env = "WORD"\npassword_env = "WORD"')
        )
    assert len(server.requests) == 2
    for request in server.requests:
        assert "Authorization" not in request.headers


@pytest.mark.parametrize("mark", ["/", "#", "?", " "])
def test_a_bad_address_is_not_repeated(server, fetch, mark):
    with pytest.raises(BadParameter) as refusal:
        fetch(source=server.url.replace("//", f"//127.0.0.1:{server.server_port}{mark}{PASSWORD}@"))
    assert PASSWORD not in refusal.value.format_message()
    assert not server.requests
