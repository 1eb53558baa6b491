"""Declare the options that several commands share, and turn their text into values."""

import logging
import os
from dataclasses import dataclass
from datetime import UTC, tzinfo
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Option

from jma_ingest import times
from jma_ingest.cli.console import set_up_logging

if TYPE_CHECKING:
    from jma_config.settings import Settings

Stores = Annotated[str | None, Option(metavar="DIR", help="The folder of stores, or s3://bucket/prefix.")]
Config = Annotated[Path | None, Option(metavar="FILE", help="A TOML file of settings.")]
Threads = Annotated[
    int | None, Option(metavar="N", help="The number of threads to use. [default: the cores, up to 4]")
]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
DryRun = Annotated[bool, Option("--dry-run", help="Only say what would be done.")]

log = logging.getLogger(__name__)


@dataclass
class SessionOptions:
    """A session's options say where the stores, the ledger and the file of settings are.

    Each field but `config` is a flag for the setting of its name.
    """

    stores: Stores = None
    state: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="The folder for the ledger, which records what became of each file. "
            "[default: .state in the folder of stores]",
        ),
    ] = None
    config: Config = None

    def settings(self, **more: object) -> "Settings":
        """Return the settings, with these flags and any in `more` applied."""
        return settings_from(self.config, **self._flags(), **more)

    def settings_again(self, **more: object) -> "Settings":
        """Read the settings once more, for a daemon that is running. The log stays as it is."""
        from jma_config.settings import gather_settings
        from jma_config.values import SettingsError

        file = self.config or os.environ.get("JMA_INGEST_CONFIG")
        # A pipe would now be empty, and that would pass for a file in which every setting has its default.
        if file and os.path.exists(file) and not os.path.isfile(file):
            raise SettingsError(f"{file} is not a regular file, so it cannot be read again")
        return _validated(gather_settings(self.config, **self._flags(), **more))

    def _flags(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "config"}

    def has_file(self) -> bool:
        """Say whether a file of settings was given."""
        return bool(self.config or os.environ.get("JMA_INGEST_CONFIG"))


@dataclass
class IngestOptions(SessionOptions):
    """The commands that ingest deliveries take these options as well."""

    earlier_data: Annotated[
        str | None,
        Option(
            metavar="extend|hold",
            help="Whether a file from before a store's start extends the store at once, "
            "or is held for the `extend` command. [default: extend]",
        ),
    ] = None
    threads: Threads = None
    log_format: Annotated[
        str | None, Option(metavar="plain|json", help="The format of the log. [default: plain]")
    ] = None


@dataclass
class ClusterOptions:
    """`--workers` starts a Dask cluster for the work, and `--scheduler` uses one that is already running."""

    workers: Annotated[
        int | None, Option(metavar="N", help="Start this many Dask processes to do the work.")
    ] = None
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Do the work on a Dask cluster that is already running.")
    ] = None

    def __post_init__(self) -> None:
        from jma_ingest.extras import require

        if self.workers is not None and self.workers < 1:
            raise typer.BadParameter("give 1 or more", param_hint="--workers")
        if self.scheduler and self.workers:
            raise typer.BadParameter("it starts a cluster, so leave out --scheduler", param_hint="--workers")
        if self.workers:
            require("cluster", "distributed", "cryptography")
        elif self.scheduler:
            require("cluster", "distributed")


def settings_from(config: Path | None, **flags: object) -> "Settings":
    """Return the checked settings from the file, the environment and the flags, and set up the log."""
    from jma_config.settings import gather_settings

    given = gather_settings(config, **flags)
    set_up_logging(given.get("log_format", "plain"))
    return _validated(given)


def _validated(given: dict[str, Any]) -> "Settings":
    """Return the settings that were gathered, and warn of those that look like mistakes."""
    from jma_config.doubts import doubts_about
    from jma_config.settings import validate_settings, warn_of_unknown_variables

    # Warn before validating, since a misspelt variable may be the reason why the settings are invalid.
    warn_of_unknown_variables(given)
    settings = validate_settings(given)
    for doubt in doubts_about(given, settings.catalog):
        log.warning("%s", doubt)
    return settings


def check_environment() -> None:
    """Warn of unknown variables in a command that takes no settings, and so must not fail for wrong ones."""
    if not any(name.startswith("JMA_INGEST_") for name in os.environ):
        return  # Returning early spares the cost of the imports.
    from jma_config.settings import gather_settings, warn_of_unknown_variables
    from jma_config.values import SettingsError

    try:
        given = gather_settings()
    except SettingsError:
        given = {}
    set_up_logging(given.get("log_format", "plain"))
    warn_of_unknown_variables(given)
    set_up_logging("plain")


def duration(text: str | None, option: str) -> int | None:
    """Return the seconds in an option's text, such as 24h, or None if the option was not given."""
    from jma_config.values import parse_interval

    try:
        return None if text is None else int(parse_interval(text))
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None


def moment(text: str | None, option: str, zone: tzinfo = UTC) -> int | None:
    """Return the time in an option's text, or None if it was not given.

    A time that names no zone is taken to be in `zone`. The text may also be `now`, or such as `now-3h`.
    """
    try:
        return None if text is None else times.parse_or_now(text, zone)
    except ValueError as error:
        raise typer.BadParameter(str(error), param_hint=option) from None
