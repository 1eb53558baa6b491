"""`inspect`, `status`, `verify` and `products` only report, and `repair` mends what `verify` finds."""

import json
import logging
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NoReturn

import typer
from typer import Argument, Option

from jma_ingest.cli.console import progress, say
from jma_ingest.cli.options import AsJson, Config, DryRun, SessionOptions, Stores, settings_from

if TYPE_CHECKING:
    from jma_config.settings import Settings
    from jma_ingest.backends import Storage
    from jma_ingest.operations.checking.originals import Original
    from jma_ingest.pipeline.ledger.ledger import Ledger

log = logging.getLogger(__name__)


def inspect(
    files: Annotated[
        list[Path],
        Argument(metavar="FILE...", exists=True, dir_okay=False, help="The GRIB files or tars to look into."),
    ],
    as_json: AsJson = False,
    sections: Annotated[bool, Option("--sections", help="Show the octets of each GRIB section.")] = False,
    suggest: Annotated[
        bool, Option("--suggest", help="Draft a product entry for these files, and test it.")
    ] = False,
    stores: Stores = None,
    config: Config = None,
) -> None:
    """List a file's fields, or draft a product entry from it.

    jma-ingest inspect inbox/Z__C_RJTD_20220808000000_RDR_JMAGPV__grib2.tar
    """
    if [as_json, sections, suggest].count(True) > 1:
        raise typer.BadParameter("give only one of --json, --sections and --suggest")
    settings = settings_from(config, stores=stores)
    catalog = settings.catalog
    from jma_ingest.operations.inspection import describe as inspection

    summaries = (summary for file in files for summary in inspection.field_summaries(file, catalog))
    if as_json:
        print(json.dumps(list(summaries), indent=1))
    elif suggest:
        _print_tried_draft(files, settings, config)
    elif sections:
        for file in files:
            for line in inspection.section_lines(file):
                say(line)
    else:
        for summary in summaries:
            say(inspection.summary_line(summary))


def _print_tried_draft(files: list[Path], settings: "Settings", config: Path | None) -> None:
    """Print the entries that the files lack. If they do not load the files, say why and exit with 1."""
    from jma_config.settings import gather_settings
    from jma_ingest.operations.inspection.suggest import layouts_in, suggest
    from jma_ingest.operations.inspection.trial import faults_of_draft

    draft = suggest(files, settings.catalog, layouts_in(settings.stores))
    print(draft.text)
    faults = faults_of_draft(draft.text, draft.samples, gather_settings(config)) if draft.samples else []
    for fault in faults:
        say(f"# {fault}")  # The draft often goes straight into a file, which must show its fault too.
        log.error("%s", fault)
    if faults:
        raise typer.Exit(1)


def status(options: SessionOptions, as_json: AsJson = False) -> None:
    """Show how fresh the stores are, and what is missing.

    It also lists the files that could not be stored. It exits with 1 if anything is late, incomplete,
    failed or held.

    jma-ingest status --stores stores
    """
    settings = options.settings()
    from jma_ingest.backends import open_existing
    from jma_ingest.operations.status.summary import read_status
    from jma_ingest.operations.status.text import status_lines
    from jma_ingest.pipeline.ledger.ledger import Ledger, state_folder

    storage = open_existing(settings.required_stores())
    _warn_of_foreign_stores(storage)
    with Ledger(state_folder(settings, storage), read_only=True) as ledger:
        found = read_status(settings, storage, ledger)
    if as_json:
        print(json.dumps(found.as_json(), indent=1))
    else:
        for line in status_lines(found):
            say(line)
    raise typer.Exit(0 if found.ok else 1)


def verify(options: SessionOptions) -> None:
    """Check every file of the stores.

    The stores are also compared with the deliveries that still exist. Nothing is changed.

    jma-ingest verify --stores stores
    """
    from jma_ingest.operations.checking.originals import originals_in

    _check_only(options.settings(), options.has_file(), lambda _, ledger: originals_in(ledger))


def repair(
    *,
    paths: Annotated[
        list[Path] | None,
        Argument(metavar="[PATH]...", help="Further files or folders in which to look for deliveries."),
    ] = None,
    options: SessionOptions,
    dry_run: DryRun = False,
) -> None:
    """Mend what `verify` finds.

    Values whose checksums are right are never replaced. It exits with 1 if any data stays lost, or
    disagrees with its delivery.

    jma-ingest repair --stores stores /mnt/old-deliveries
    """
    settings = options.settings()
    from jma_ingest.operations.checking.originals import find_originals
    from jma_ingest.operations.checking.repair import repair_stores
    from jma_ingest.pipeline.session import open_session

    if dry_run:
        _check_only(
            settings,
            options.has_file(),
            lambda storage, ledger: find_originals(settings, storage, ledger, paths or ()),
        )
    with open_session(settings, must_exist=True) as session:
        _warn_of_foreign_stores(session.workspace.storage)
        checker = repair_stores(session, options.has_file(), paths or (), say, progress)
    summary = checker.summary()
    if checker.faults:
        summary += f"; {checker.unmended:,} could not be mended" if checker.unmended else ", all mended"
    say(summary)
    raise typer.Exit(1 if checker.unmended else 0)


def _warn_of_foreign_stores(storage: "Storage") -> None:
    """Name the Zarr stores that are not looked at, so that nobody takes them for checked."""
    from jma_ingest.stores.reading.listing import foreign_names

    for name in foreign_names(storage):
        log.warning("%s.zarr: this Zarr store was not written by jma-ingest, and is passed over", name)


def _check_only(
    settings: "Settings",
    is_configured: bool,
    find_originals: Callable[["Storage", "Ledger"], list["Original"]],
) -> NoReturn:
    """Check the stores without changing them, and exit with 1 if they have any fault."""
    from concurrent.futures import ThreadPoolExecutor

    from jma_ingest.backends import open_existing
    from jma_ingest.operations.checking.verify import verify_stores
    from jma_ingest.pipeline.ledger.ledger import Ledger, state_folder

    # Silence these loggers, because they would tell of changes that are never made.
    for name in ("jma_ingest.commit", "jma_ingest.stores.mending", "jma_ingest.stores.writing"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    storage = open_existing(settings.required_stores())
    _warn_of_foreign_stores(storage)
    with Ledger(state_folder(settings, storage), read_only=True) as ledger:
        originals = find_originals(storage, ledger)
    with ThreadPoolExecutor(settings.threads) as pool:
        checker = verify_stores(settings, is_configured, storage, originals, pool, say, progress)
    summary = checker.summary()
    if checker.faults:
        summary += "; `jma-ingest repair` mends what can be mended"
    say(summary)
    raise typer.Exit(1 if checker.faults else 0)


def products(as_json: AsJson = False, config: Config = None) -> None:
    """List the known products, including your own.

    jma-ingest products --config my.toml
    """
    catalog = settings_from(config).catalog
    from jma_config.values import format_duration

    if as_json:
        entries = {name: product.model_dump(mode="json") for name, product in catalog.products.items()}
        print(json.dumps(entries, indent=1))
        return
    rows = [("STORE", "KIND", "GRID", "EVERY", "FILES (after Z__C_RJTD_<time>_)")]
    for name, product in catalog.products.items():
        grid = f"{product.grid.columns}x{product.grid.rows}" if product.grid else "-"
        every = format_duration(product.every or product.step)
        rows.append((name, product.kind, grid, every, " ".join(product.files)))
    _say_in_columns(rows)


def _say_in_columns(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        say("  ".join(map(str.ljust, row, widths)).rstrip())
