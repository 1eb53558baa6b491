"""Read the current AWS profile from `~/.aws/config` and `~/.aws/credentials`.

obstore does not read these files. They are read here without boto3, which is optional, so that a profile's
`endpoint_url` counts wherever the credentials come from. Otherwise the data would be sent to Amazon.
"""

import configparser
import os
import shlex
from dataclasses import dataclass
from pathlib import Path

from jma_ingest.errors import StorageError

_CREDENTIAL_SETTINGS = {
    "aws_access_key_id",
    "credential_process",
    "login_session",
    "role_arn",
    "sso_account_id",
}

Sections = dict[str, dict[str, str]]


@dataclass(frozen=True)
class Profile:
    endpoint: str | None
    region: str | None
    gives_credentials: bool
    """If the user expects credentials to come from the profile's files, boto3 must fetch them."""


def read_profile() -> Profile:
    """Return the profile that the environment names, or else the default one."""
    chosen = os.environ.get("AWS_DEFAULT_PROFILE") or os.environ.get("AWS_PROFILE")
    name = chosen or "default"
    config = _read_sections(os.environ.get("AWS_CONFIG_FILE", "~/.aws/config"))
    credentials = _read_sections(os.environ.get("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials"))
    in_config = _section(config, "profile", name)
    if not in_config and name == "default":
        in_config = config.get("default", {})
    settings = in_config | credentials.get(name, {})
    return Profile(
        endpoint=_endpoint(settings, config),
        region=settings.get("region"),
        gives_credentials=bool(chosen or _CREDENTIAL_SETTINGS & settings.keys()),
    )


def _endpoint(settings: dict[str, str], config: Sections) -> str | None:
    """Return the endpoint for S3 in the profile's `services` section, or else the profile's general one."""
    ignored = os.environ.get("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS") or settings.get(
        "ignore_configured_endpoint_urls", ""
    )
    if ignored.lower() == "true":
        return None
    if name := settings.get("services"):
        services = _section(config, "services", name)
        if not services:
            raise StorageError(f"the AWS profile refers to [services {name}], which does not exist")
        for line in services.get("s3", "").splitlines():  # A service's settings are indented under its name.
            setting, _, value = line.partition("=")
            if setting.strip() == "endpoint_url":
                return value.strip()
    return settings.get("endpoint_url")


def _section(config: Sections, kind: str, name: str) -> dict[str, str]:
    """Return a section such as `[profile work]` or `[profile "my work"]`, or nothing if it is absent."""
    for title, settings in config.items():
        try:
            if shlex.split(title) == [kind, name]:
                return settings
        except ValueError:  # A quotation mark is not closed. Amazon's tools skip such a section too.
            continue
    return {}


def _read_sections(file: str) -> Sections:
    """Return a file's sections. A file that is absent or closed to this user has none, as for boto3."""
    parser = configparser.RawConfigParser()
    try:
        parser.read(Path(os.path.expanduser(os.path.expandvars(file))))
    except (configparser.Error, UnicodeDecodeError):
        # The parser's own message quotes the line, which may hold a secret.
        raise StorageError(f"{file} is not a valid AWS configuration file") from None
    return {title: dict(parser[title]) for title in parser.sections()}
