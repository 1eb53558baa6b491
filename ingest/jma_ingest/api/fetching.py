"""`fetch` downloads deliveries, and can load them as they come."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path
from typing import TYPE_CHECKING

from jma_config.settings import Config, load_settings
from jma_config.values import SettingsError
from jma_ingest import times
from jma_ingest.api.arguments import PathLike, Time, one_or_several
from jma_ingest.api.query_options import naming_keywords

if TYPE_CHECKING:
    from jma_ingest.pipeline.outcome import Report


@dataclass(frozen=True, repr=False)
class FetchResult:
    """The result of `fetch` says what was downloaded, and what became of it.

    Attributes
    ----------
    ok : bool
        It is true if all that the archive lists was fetched, and loaded if there are stores. A day that the
        archive lacks is no failure, so it is also true if nothing was found.
    downloaded : list of Path
        These files were downloaded by this call, oldest first. With `discard`, the stored ones are gone.
    fetched_before : int
        This many files needed no download.
    not_fetched : list of str
        This has the name of each file that could not be had whole, and the UTC date of each day whose
        listing could not be had. The log has the reasons.
    addresses : list of str
        After a dry run, this has the addresses that would be downloaded. Otherwise it is empty.
    report : Report or None
        This is the report that `load` would return. It is None without stores, and after a dry run.
    """

    ok: bool
    downloaded: list[Path]
    fetched_before: int
    not_fetched: list[str]
    addresses: list[str]
    report: "Report | None"

    def __repr__(self) -> str:
        """Give counts in place of the lists, since a year of radar would fill a notebook's page."""
        parts = [f"{len(self.downloaded):,} downloaded", f"{self.fetched_before:,} fetched before"]
        if self.not_fetched:
            parts.append(f"{len(self.not_fetched):,} not fetched")
        if self.addresses:
            parts.append(f"{len(self.addresses):,} to download")
        if self.report:
            parts.append(str(self.report).partition("\n")[0])
        return f"<FetchResult ok={self.ok}: {', '.join(parts)}>"


def fetch(
    products: str | Iterable[str],
    *,
    start: Time,
    end: Time,
    tz: str | tzinfo | None = "UTC",
    stores: PathLike | None = None,
    into: PathLike = "deliveries",
    source: str | None = None,
    match: str | Iterable[str] = (),
    discard: bool = False,
    pause: str | float = "1s",
    dry_run: bool = False,
    config: Config | None = None,
) -> FetchResult:
    """Download deliveries from an archive, and load them as they come, as the `fetch` command does.

    The archive is Kyoto University's, which is for education and research, unless the settings add another.
    Files that were fetched before are not downloaded again, so the same call resumes after an interruption.
    A KeyboardInterrupt waits for the load that is under way, and a second one ends the process.

    Parameters
    ----------
    products : str or iterable of str
        These products are fetched, such as "radar_1km" or "msm_surface".
    start : str, date or datetime
        This is the time of the first observation or run, in `tz` unless it has a zone. A text may also be
        "now", with or without an offset, as in "now-3h".
    end : str, date or datetime
        This is the time of the last observation or run, which is included. A date alone means its whole day.
    tz : str or tzinfo, default "UTC"
        Times and dates that name no zone are in this one, such as "JST", "Asia/Tokyo" or "+09:00".
    stores : path, optional
        The files are loaded into the stores in this folder, or under "s3://bucket/prefix". If neither this
        nor the settings name any, the files are only downloaded.
    into : path, default "deliveries"
        The files go into this folder, in a subfolder for each UTC date.
    source : str, optional
        This address of a mirror takes the place of the archive's root.
    match : str or iterable of str, optional
        Only files whose names fit one of these patterns are fetched, such as "*FH00-15*".
    discard : bool, default False
        If true, each file is deleted once it is stored.
    pause : str or float, default "1s"
        This much time passes between requests. A number is seconds.
    dry_run : bool, default False
        If true, nothing is downloaded or written, and the result lists the `addresses` that would be.
    config : path or dict, optional
        The settings come from this TOML file, or from a dict with the same content. JMA_INGEST_* variables
        beat either.

    Returns
    -------
    FetchResult
        It has `ok`, the paths `downloaded`, and the `report` of the load. A file that cannot be had or
        loaded raises nothing, but makes `ok` false.

    Raises
    ------
    SettingsError
        An argument or a setting is wrong, or no source has the products.
    UnavailableError
        The archive is down or refuses us. The files that had been downloaded by then are loaded first.
    StorageError
        The folder `into`, the stores or their ledger cannot be written, as when the disk is full.
    StoreError
        The ledger is damaged, or is from a newer release.
    BusyError
        The stores are in a bucket to which another process is writing.

    Examples
    --------
    >>> result = jma_ingest.fetch("radar_1km", start="2019-10-12", end="2019-10-12", stores="stores")
    >>> result.ok
    True
    """
    from jma_ingest.download.arguments import KEYWORDS, Request, mirror_of, pause_of, span_of
    from jma_ingest.download.errand import open_errand
    from jma_ingest.query.options import Query

    with naming_keywords():
        zone = Query.of(tz=tz).zone
    request = Request(
        products=one_or_several(products),
        span=span_of(str(start), str(end), zone, KEYWORDS),
        pause=pause_of(pause, KEYWORDS),
        mirror=mirror_of(source, KEYWORDS),
        into=Path(into),
        globs=one_or_several(match),
        discard=discard,
        zone=zone,
    )
    if not request.products:
        raise SettingsError("`products`: name at least one, such as radar_1km")
    settings = load_settings(config, stores=None if stores is None else os.fspath(stores))
    downloaded: list[Path] = []
    addresses: list[str] = []
    with open_errand(settings, request, KEYWORDS) as errand:
        fetcher = errand.fetcher
        fetcher.on_download = downloaded.append
        if dry_run:
            addresses += errand.addresses()
        else:
            errand.download()
    unread_days = [f"{times.to_datetime(day):%Y-%m-%d}" for day in sorted(fetcher.survey.unread)]
    return FetchResult(
        ok=errand.ok,
        downloaded=downloaded,
        fetched_before=fetcher.had,
        not_fetched=[*fetcher.failed, *unread_days],
        addresses=addresses,
        report=errand.report,
    )
