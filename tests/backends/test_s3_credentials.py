"""Where the endpoint and the credentials come from. Every service in these tests is on loopback."""

import json
import os
import threading
import time
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import boto3
import pytest

from jma_ingest.backends import open_storage, s3
from jma_ingest.errors import StorageError
from tests import small
from tests.backends.proxy import error
from tests.processes import free_port, run
from tests.servers import SECRET

KEYS = f"aws_access_key_id = FROMPROFILE\naws_secret_access_key = {SECRET}\n"


@pytest.fixture(autouse=True)
def _nothing_leaves_the_machine(bucket, monkeypatch):
    """If an endpoint is ignored, send the request for Amazon to a closed port on loopback, and fail soon."""
    for name in ("HTTPS_PROXY", "https_proxy"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{free_port()}")
    monkeypatch.setattr(s3, "READER_PATIENCE", 1)
    monkeypatch.setattr(s3, "WRITER_PATIENCE", 1)


@pytest.fixture
def no_keys(bucket, monkeypatch):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")


@pytest.fixture
def profile(no_keys, monkeypatch, tmp_path):
    """The credentials come from this file alone."""
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(tmp_path / "credentials"))
    return tmp_path / "credentials"


@pytest.fixture
def aws_config(bucket, monkeypatch, tmp_path):
    """The endpoint and the region come from this file alone."""
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.delenv("AWS_REGION")
    monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "config"))
    return tmp_path / "config"


def signature_of_a_read(bucket, proxy):
    signatures = []
    proxy.fault = lambda request: signatures.append(request.headers.get("Authorization"))
    open_storage(bucket).read("key")
    return signatures[-1]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        (None, "[default]\nendpoint_url = {right}\n{keys}"),
        ("work", "[default]\nendpoint_url = {wrong}\n[profile work]\nendpoint_url = {right}\n{keys}"),
        ("my work", '[profile "my work"]\nendpoint_url = {right}\n{keys}'),
        (
            "work",
            "[profile work]\nendpoint_url = {wrong}\nservices = own\n{keys}"
            "[services own]\nsts =\n  endpoint_url = {wrong}\ns3 =\n  endpoint_url = {right}\n",
        ),
    ],
    ids=["default", "named", "quoted", "services"],
)
def test_a_profile_gives_the_endpoint_and_the_keys(
    name, text, bucket, proxy, aws_config, no_keys, monkeypatch
):
    aws_config.write_text(
        text.format(right=proxy.endpoint, wrong=f"http://127.0.0.1:{free_port()}", keys=KEYS)
    )
    if name:
        monkeypatch.setenv("AWS_PROFILE", name)
    assert boto3.Session().client("s3").meta.endpoint_url == proxy.endpoint  # Amazon's own reading
    assert "Credential=FROMPROFILE/" in signature_of_a_read(bucket, proxy)


def test_a_profiles_endpoint_and_region_count_with_keys_from_the_environment(bucket, proxy, aws_config):
    aws_config.write_text(f"[default]\nendpoint_url = {proxy.endpoint}\nregion = ap-northeast-1\n")
    assert "/ap-northeast-1/s3/" in signature_of_a_read(bucket, proxy)


def test_the_environment_beats_the_profile(bucket, proxy, aws_config, no_keys, monkeypatch):
    aws_config.write_text(
        f"[default]\nendpoint_url = http://127.0.0.1:{free_port()}\nregion = eu-west-1\n{KEYS}"
    )
    monkeypatch.setenv("AWS_PROFILE", "default")
    monkeypatch.setenv("AWS_ENDPOINT_URL", proxy.endpoint)
    monkeypatch.setenv("AWS_REGION", "ap-northeast-1")
    assert "/ap-northeast-1/s3/" in signature_of_a_read(bucket, proxy)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[default]\nendpoint_url = 127.0.0.1:9\n", "must start with https://"),
        ("[default]\nservices = absent\n", "services absent"),
        (f"[default]\n{SECRET}\n", "not a valid AWS configuration file"),
    ],
    ids=["no scheme", "no services", "not INI"],
)
def test_a_mistake_in_the_profile_is_named(text, cause, bucket, aws_config):
    aws_config.write_text(text)
    with pytest.raises(StorageError, match=cause) as raised:
        open_storage(bucket).read("key")
    assert SECRET not in str(raised.value)


class _MetadataRequest(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.paths.append(self.path)
        status = self.server.statuses.pop(0) if self.server.statuses else 200
        if status is None:
            return  # the connection closes without an answer
        soon = (datetime.now(UTC) + timedelta(hours=1)).isoformat()
        keys = {"AccessKeyId": "FROMROLE", "SecretAccessKey": SECRET, "Token": "token", "Expiration": soon}
        body = json.dumps(keys).encode() if self.path.endswith("/role") else b"role"
        self.send_response(status)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    do_PUT = do_GET

    def log_message(self, *_):
        pass


@pytest.fixture
def metadata(no_keys, monkeypatch):
    """Imitate an instance's metadata service. Its first answers have the `statuses` that a test gives it."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _MetadataRequest) as service:
        service.statuses, service.paths = [], []
        threading.Thread(target=service.serve_forever, args=[0.01], daemon=True).start()
        for name in ("AWS_METADATA_ENDPOINT", "AWS_EC2_METADATA_SERVICE_ENDPOINT"):  # obstore's and boto3's
            monkeypatch.setenv(name, f"http://127.0.0.1:{service.server_port}")
        monkeypatch.delenv("AWS_EC2_METADATA_DISABLED")
        yield service
        service.shutdown()


@pytest.mark.parametrize(
    "statuses", [[None] * 99, [200, 404], [403]], ids=["no service", "no role", "forbidden"]
)
def test_missing_credentials_are_named_at_once(statuses, bucket, metadata, caplog):
    metadata.statuses = statuses.copy()
    with pytest.raises(StorageError, match="found no AWS credentials"):
        open_storage(bucket, for_writer=True).write("key", [b"content"])
    assert "trying again" not in caplog.text


def test_load_without_credentials_ends_with_the_remedy(bucket, metadata, inbox, small_config):
    metadata.statuses = [None] * 3  # were this taken for an outage, a later try would succeed
    failed = run("load", small.frame(inbox, 0), "--stores", bucket, "--config", small_config, status=1)
    assert "found no AWS credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY" in failed.stderr


def test_a_profile_without_credentials_is_named(bucket, profile, monkeypatch):
    profile.write_text("[work]\n")
    monkeypatch.setenv("AWS_PROFILE", "work")
    with pytest.raises(StorageError, match=r"found no AWS credentials.*the AWS profile has none"):
        open_storage(bucket).read("key")


def test_a_missing_token_file_is_no_outage(bucket, metadata, monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_CONTAINER_CREDENTIALS_FULL_URI", os.environ["AWS_METADATA_ENDPOINT"] + "/role")
    monkeypatch.setenv("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", str(tmp_path / "absent"))
    with pytest.raises(StorageError, match=r"found no AWS credentials.*token file"):
        open_storage(bucket).read("key")


def test_a_disabled_metadata_service_is_not_asked(bucket, metadata, monkeypatch):
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    with pytest.raises(StorageError, match="found no AWS credentials"):
        open_storage(bucket).read("key")
    assert metadata.paths == []


def test_a_busy_metadata_service_is_waited_for(bucket, proxy, metadata):
    metadata.statuses = [503, 429]
    assert "Credential=FROMROLE/" in signature_of_a_read(bucket, proxy)


def test_losing_a_metadata_service_that_once_answered_is_an_outage(bucket, proxy, metadata):
    (storage := open_storage(bucket)).write("key", [b"content"])
    metadata.statuses = [None, None]
    proxy.fail_once("400 ExpiredToken", 0)
    assert storage.read("key") == b"content"
    assert metadata.statuses == []


def test_a_public_bucket_is_read_without_credentials(bucket, server, no_keys, monkeypatch):
    key = bucket.removeprefix("s3://weather/") + "/key"
    server.client.put_object(Bucket="weather", Key=key, Body=b"content", ACL="public-read")
    monkeypatch.setenv("AWS_SKIP_SIGNATURE", "true")
    assert open_storage(bucket).read("key") == b"content"


def test_expired_credentials_are_read_again(bucket, proxy, profile, caplog):
    def issue(key):
        profile.write_text(f"[default]\naws_access_key_id = {key}\naws_secret_access_key = {SECRET}\n")

    issue("FIRST")
    (storage := open_storage(bucket)).write("key", [b"content"])
    issue("SECOND")
    expired = error(400, "ExpiredToken")
    proxy.fault = lambda request: expired if "FIRST" in request.headers["Authorization"] else None
    assert storage.read("key") == b"content"
    assert "ExpiredToken" in caplog.text
    assert SECRET not in caplog.text


def test_credentials_are_renewed_before_they_expire(bucket, proxy, profile, tmp_path, monkeypatch):
    def issue(key):
        soon = (datetime.now(UTC) + timedelta(minutes=1)).isoformat()
        document = {"Version": 1, "AccessKeyId": key, "SecretAccessKey": SECRET, "Expiration": soon}
        (tmp_path / "issued").write_text(json.dumps(document))

    # As if all but a moment of the 30 s for which they are trusted had passed.
    lifetime = timedelta(minutes=5, seconds=0.1)
    monkeypatch.setattr("jma_ingest.backends.s3_connection._CREDENTIALS_LAST", lifetime)
    profile.write_text(f"[default]\ncredential_process = cat {tmp_path}/issued\n")
    signatures, storage = [], open_storage(bucket)
    proxy.fault = lambda request: signatures.append(request.headers["Authorization"])
    for key in ("FIRST", "SECOND"):
        issue(key)
        time.sleep(0.3)
        storage.read("key")
        assert key in signatures[-1]
