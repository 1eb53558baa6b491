"""Sources are the archives on the web from which deliveries can be fetched."""

import re
import tomllib
from functools import cache
from pathlib import Path
from typing import Annotated, Any, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field, model_validator

from jma_config.values import Model, Name


def root_url(text: str) -> str:
    """Check the address of a folder, and return it with one slash at its end.

    An error never repeats the address, since it may hold a password.
    """
    try:
        parts = urlsplit(text)
        usable = parts.scheme in ("http", "https") and bool(parts.hostname) and parts.port != 0
    except ValueError:
        usable = False
    if not usable or "@" in parts.path or re.search(r"[?#\s]", text) or not text.isprintable():
        raise ValueError(
            "give a folder's address, such as https://example.org/jma/, with no space, ? or #; "
            "a password is best put in .netrc"
        )
    return text.rstrip("/") + "/"


def _checked_folder_template(template: str) -> str:
    if re.search(r"%(?![Yymdj])|://", template) or ".." in template.split("/") or not template.isprintable():
        raise ValueError("give a path below `url`, with %Y, %m, %d, %y or %j for the date")
    return template.strip("/")


class Source(Model):
    """A source is a web server whose folders have HTML listings."""

    url: Annotated[str, AfterValidator(root_url)] = Field(repr=False)
    """The address of the archive's top folder."""
    folders: dict[Name, Annotated[str, AfterValidator(_checked_folder_template)]]
    """A table that gives each product's folder below `url`. In it, `%Y`, `%m`, `%d`, `%y` and `%j` stand for
    parts of the UTC date. A product that the catalog lacks does no harm here.
    """
    terms: str = ""
    """The archive's terms of use, which `fetch` prints before its first download."""
    user_env: str | None = None
    """The name of the environment variable that holds the user name, for HTTP Basic authentication."""
    password_env: str | None = None
    """The name of the environment variable that holds the password. Give it together with `user_env`."""

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.user_env is None) != (self.password_env is None):
            raise ValueError("give both `user_env` and `password_env`")
        return self


@cache
def _packaged() -> dict[str, Any]:
    return tomllib.loads(Path(__file__).with_name("sources.toml").read_text(encoding="utf-8"))


def built_in_sources() -> dict[str, Any]:
    """Return the packaged sources, not yet validated, so that the user's entries can be laid over them."""
    return dict(_packaged()["sources"])


def tars() -> dict[str, list[str]]:
    """Return what JMA's tars hold: a pattern for a tar's tail maps to patterns for its members' tails."""
    return dict(_packaged()["tars"])
