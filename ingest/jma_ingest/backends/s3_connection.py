"""Find the endpoint and the credentials for a bucket, where Amazon's own tools look for them."""

import os
from datetime import timedelta
from typing import Any

import obstore
from obstore.exceptions import BaseError
from obstore.store import S3Store

from jma_ingest.backends.s3_errors import is_busy_answer, without_secrets
from jma_ingest.backends.s3_location import S3Location
from jma_ingest.backends.s3_profile import read_profile
from jma_ingest.errors import StorageError
from jma_ingest.extras import installed

# obstore asks for credentials again five minutes before this time is up, and so every 30 seconds. boto3 knows
# their true expiry, and renews them.
_CREDENTIALS_LAST = timedelta(minutes=5, seconds=30)
# If none of these is set, obstore asks the machine's metadata service for an instance role.
_CREDENTIAL_VARIABLES = (
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
)


def connect(location: S3Location) -> S3Store:
    """Return obstore's client for the location. No request goes to S3 yet."""
    options = _endpoint_and_region()
    if not _is_anonymous():
        options |= _credential_source()
    return S3Store(
        location.bucket,
        prefix=location.prefix or None,
        client_options={
            "allow_http": options.get("endpoint", "").startswith("http://"),
            "timeout": os.environ.get("AWS_TIMEOUT", "60s"),
        },
        retry_config={"max_retries": 0},  # Our own retries are logged, and check the lease each time.
        **options,
    )


def require_credentials(store: S3Store) -> None:
    """Raise StorageError if obstore can get no credentials.

    Within a request, obstore reports a missing metadata service just as it reports an outage of S3. Signing
    an address fetches the credentials and sends nothing to S3, which tells the two apart.
    """
    if _is_anonymous():
        return
    try:
        obstore.sign(store, "GET", "any-key", timedelta(seconds=1))
    except (BaseError, OSError) as error:
        if not is_busy_answer(error):  # A busy service does exist, so the request itself may wait for it.
            raise _no_credentials(without_secrets(error)) from None


def _endpoint_and_region() -> dict[str, Any]:
    endpoint = _first_set("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
    region = _first_set("AWS_REGION", "AWS_DEFAULT_REGION")
    if not endpoint:
        profile = read_profile()
        if profile.endpoint:
            endpoint = profile.endpoint
            region = region or profile.region
    if endpoint and not endpoint.lower().startswith(("http://", "https://")):
        raise StorageError(
            "the endpoint, in AWS_ENDPOINT_URL or the AWS profile, must start with https:// or http://"
        )
    return {name: value for name, value in (("endpoint", endpoint), ("region", region)) if value}


def _credential_source() -> dict[str, Any]:
    """Return the options that lead obstore to credentials which it would not find by itself."""
    if "AWS_ACCESS_KEY_ID" not in os.environ and read_profile().gives_credentials:
        return {"credential_provider": _boto3_credentials()}
    if _first_set(*_CREDENTIAL_VARIABLES):
        return {}
    # obstore knows neither of these two standard variables.
    if os.environ.get("AWS_EC2_METADATA_DISABLED", "").lower() == "true":
        raise _no_credentials("AWS_EC2_METADATA_DISABLED rules out an instance role")
    if metadata_service := os.environ.get("AWS_EC2_METADATA_SERVICE_ENDPOINT"):
        return {"metadata_endpoint": metadata_service.rstrip("/")}
    return {}


def _boto3_credentials() -> object:
    if not installed("boto3"):
        raise StorageError(
            "AWS profiles need boto3: install it, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )
    from obstore.auth.boto3 import Boto3CredentialProvider

    try:
        return Boto3CredentialProvider(ttl=_CREDENTIALS_LAST)
    except ValueError:  # This is how obstore says that boto3 found none.
        raise _no_credentials("the AWS profile has none") from None


def _no_credentials(cause: str) -> StorageError:
    return StorageError(
        "found no AWS credentials; set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, name a profile in "
        f"AWS_PROFILE, or give the machine a role ({cause})"
    )


def _is_anonymous() -> bool:
    """Return whether obstore has been told to sign nothing, which is how a public bucket is read."""
    return os.environ.get("AWS_SKIP_SIGNATURE", "").lower() in ("1", "true", "on", "yes", "y")


def _first_set(*variables: str) -> str | None:
    """Return the value of the first of these environment variables that is set and not empty."""
    return next(filter(None, map(os.environ.get, variables)), None)
