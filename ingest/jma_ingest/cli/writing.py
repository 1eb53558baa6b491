"""Define the commands that change stores.

A command's docstring is its `--help`. Each command imports what it needs only when it runs, so that the
program starts quickly.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from jma_ingest.cli.console import progress, say, set_up_logging
from jma_ingest.cli.options import (
    ClusterOptions,
    DryRun,
    IngestOptions,
    SessionOptions,
    Threads,
    duration,
    moment,
)
from jma_ingest.text import counted

if TYPE_CHECKING:
    from jma_config.settings import Settings
    from jma_ingest.pipeline.ingest import Pipeline
    from jma_ingest.pipeline.session import Session

StoreNames = Annotated[
    list[str] | None, Argument(metavar="[STORE]...", help="The names of the stores. [default: all stores]")
]

log = logging.getLogger(__name__)


def watch(
    *,
    inboxes: Annotated[
        list[Path] | None,
        Argument(
            metavar="[INBOX]...", help="The folders in which deliveries arrive. Subfolders are watched too."
        ),
    ] = None,
    options: IngestOptions,
    listen: Annotated[
        str | None,
        Option(metavar="[HOST:]PORT", help="Serve a status page, /metrics and /healthz at this address."),
    ] = None,
    after: Annotated[
        str | None,
        Option(
            metavar="keep|archive|delete", help="What to do with a file once it is stored. [default: keep]"
        ),
    ] = None,
    archive: Annotated[
        Path | None, Option(metavar="DIR", help="The folder to which `--after archive` moves files.")
    ] = None,
    quarantine: Annotated[
        Path | None, Option(metavar="DIR", help="The folder to which failed files are moved.")
    ] = None,
    scan_interval: Annotated[
        str | None, Option(metavar="TIME", help="The time between scans of the inboxes. [default: 10s]")
    ] = None,
    check: Annotated[bool, Option("--check", help="Only test the settings, and start nothing.")] = False,
) -> None:
    """Store deliveries as they arrive, until stopped.

    The files that are already in the inboxes are stored first. SIGHUP makes it read its settings again.

    jma-ingest watch inbox --stores stores --listen 9464
    """
    flags = {
        "inboxes": inboxes or None,
        "listen": listen,
        "scan_interval": scan_interval,
        "after": after,
        "archive": archive,
        "quarantine": quarantine,
    }
    if check:
        raise typer.Exit(_check(options.settings(**flags)))
    from jma_ingest.daemon.signals import Signals

    signals = Signals()  # This comes before the slow imports, during which a SIGHUP would kill us.
    settings = options.settings(**flags)
    from jma_ingest.daemon.lifecycle import Daemon

    Daemon(settings, signals, lambda: options.settings_again(**flags), set_up_logging).run()


def _check(settings: "Settings") -> int:
    """Log every problem that `watch` would have with these settings, and return the exit status."""
    from jma_ingest.backends import open_storage
    from jma_ingest.daemon.checks.problems import Severity, messages_of
    from jma_ingest.daemon.checks.verdicts import all_problems

    problems = all_problems(settings, open_storage(settings.required_stores()))
    for problem in problems:
        log.error("%s", problem.message)
    if not problems:
        say("The settings fit the folders and the stores.")
        return 0
    say(f"Found {counted(len(problems), 'problem')}.")
    return 2 if messages_of(problems, Severity.FATAL, Severity.IMPAIRING) else 1


def load(
    paths: Annotated[
        list[Path],
        Argument(metavar="PATH...", help="The deliveries to store, or folders, zips or tars that hold them."),
    ],
    options: IngestOptions,
    cluster: ClusterOptions,
) -> None:
    """Store files and folders once.

    The oldest files are stored first, and no file is moved. Files that were stored before are skipped, so
    the same command resumes after an interruption.

    jma-ingest load deliveries radar-2019.zip --stores stores
    """
    settings = options.settings()
    from jma_ingest.pipeline.load import find_files
    from jma_ingest.pipeline.session import open_session

    files = find_files(paths)
    with (
        open_session(settings) as local,
        local.with_cluster(cluster.scheduler, cluster.workers) as session,
        session.pipeline() as pipeline,
    ):
        ok = _load(session, pipeline, files)
    raise typer.Exit(0 if ok else 1)


def retry(options: SessionOptions) -> None:
    """Try the failed files again, wherever they now are.

    jma-ingest retry --stores stores
    """
    settings = options.settings()
    from jma_ingest.operations.retry import files_in_state, return_from_quarantine
    from jma_ingest.pipeline.outcome import FAILURES
    from jma_ingest.pipeline.session import open_session

    with open_session(settings, must_exist=True) as session, session.pipeline() as pipeline:
        files = files_in_state(session, *FAILURES)
        ok = _load(session, pipeline, files)
        for file in files:
            return_from_quarantine(session, Path(file))
    raise typer.Exit(0 if ok else 1)


def extend(
    *,
    names: StoreNames = None,
    options: SessionOptions,
    to: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="Make the stores reach back to this time in UTC, such as 2015-01-01 or now-30d.",
        ),
    ] = None,
) -> None:
    """Make room for earlier times, and load the held files.

    Datasets that are open in plain xarray must then be opened again.

    jma-ingest extend radar_1km --to 2015-01-01 --stores stores
    """
    settings = options.settings()
    start = moment(to, "--to")
    from jma_ingest import times
    from jma_ingest.operations.choosing import chosen_products
    from jma_ingest.operations.extend import extend_to
    from jma_ingest.operations.retry import files_in_state
    from jma_ingest.pipeline.outcome import State as FileState
    from jma_ingest.pipeline.series_builder import follow_axis
    from jma_ingest.pipeline.session import open_session
    from jma_ingest.stores.reading.listing import stores_of

    with open_session(settings, must_exist=True) as session, session.pipeline() as pipeline:
        storage = session.workspace.storage
        products = chosen_products(settings, storage, names or (), without_store_too=True)
        for store in stores_of(storage, products):
            if start is not None and extend_to(session, store, start):
                say(f"{store}.zarr now reaches back to {times.iso(start)}")
        pipeline.holds = replace(pipeline.holds, released=products)
        ok = _load(session, pipeline, files_in_state(session, FileState.HELD))
        for store in stores_of(storage, products):
            follow_axis(session, store)
    raise typer.Exit(0 if ok else 1)


def series(
    *,
    names: StoreNames = None,
    options: SessionOptions,
    cluster: ClusterOptions,
    threads: Threads = None,
) -> None:
    """Build series stores, for quick reads of long spans.

    jma-ingest series radar_1km --stores stores
    """
    settings = options.settings(threads=threads)
    from jma_ingest.operations.choosing import chosen_products
    from jma_ingest.pipeline.series_builder import sources_of, update_series
    from jma_ingest.pipeline.session import open_session

    is_complete = True
    with (
        open_session(settings, must_exist=True) as local,
        local.with_cluster(cluster.scheduler, cluster.workers) as session,
    ):
        products = chosen_products(settings, session.workspace.storage, names or ())
        for store in sources_of(session, products, each_needs_one=bool(names)):
            built = update_series(session, store, progress)
            say(built)
            if built.left or built.errors:
                is_complete = False
    raise typer.Exit(0 if is_complete else 1)


def prune(
    *,
    names: StoreNames = None,
    options: SessionOptions,
    older_than: Annotated[
        str | None,
        Option(
            metavar="AGE",
            help="Delete the data that is older than this, such as 90d. [default: each product's `retain`]",
        ),
    ] = None,
    dry_run: DryRun = False,
) -> None:
    """Delete old data for good.

    The remaining data keeps its place in the store, so datasets that are open stay valid.

    jma-ingest prune radar_250m --older-than 90d --stores stores --dry-run
    """
    settings = options.settings()
    age = duration(older_than, "--older-than")
    if age is None and not any(product.retain for product in settings.catalog.products.values()):
        raise typer.BadParameter(
            "no product has a `retain` setting, so give an age", param_hint="--older-than"
        )
    from jma_ingest.backends import open_existing
    from jma_ingest.operations.choosing import chosen_stores
    from jma_ingest.operations.prune import Pruner

    storage = open_existing(settings.required_stores())
    pruner = Pruner(settings, storage, chosen_stores(settings, storage, names or ()), age, dry_run=dry_run)
    with pruner.own_workspace() as workspace:
        for store in pruner.stores:
            pruned = pruner.prune(workspace, store)
            amount = f"{counted(pruned.times, 'time')} in {counted(pruned.shards, 'shard')}"
            say(f"{store}.zarr: {'would prune' if dry_run else 'pruned'} {amount}")


def demo(
    folder: Annotated[
        Path, Argument(metavar="[FOLDER]", help="The folder to work in. [default: jma-demo]")
    ] = Path("jma-demo"),
    live: Annotated[
        bool, Option("--live", help="Keep generating weather, and show it in the viewer until Ctrl-C.")
    ] = False,
    listen: Annotated[
        str | None,
        Option(
            metavar="[HOST:]PORT", help="The address of the viewer, with --live. [default: 127.0.0.1:8750]"
        ),
    ] = None,
) -> None:
    """Try jma-ingest on generated data.

    It starts `watch`, delivers generated files to it, and then reads the stores and draws them. Each run
    first empties the inbox and the stores that the last demo left in the folder.

    jma-ingest demo
    """
    if live:
        from jma_ingest.extras import SERVE_MODULES, require

        require("serve", *SERVE_MODULES)
        from jma_ingest.demo.live import run_live_demo

        run_live_demo(folder, listen, say)
    elif listen is not None:
        raise typer.BadParameter("only the live demo listens, so add --live", param_hint="--listen")
    else:
        from jma_ingest.demo.once import run_demo

        run_demo(folder, say)


def _load(session: "Session", pipeline: "Pipeline", files: Sequence[str]) -> bool:
    """Load files, print the report, update the series that are kept current, and say if all went well."""
    from jma_ingest.pipeline.load import load_files
    from jma_ingest.pipeline.series_builder import sources_kept_current, update_series

    with progress("Loading", len(files)) as advance:
        report = load_files(session, pipeline, files, lambda _: advance(1), progress)
    print(report)
    for store in sources_kept_current(session):
        built = update_series(session, store, progress)
        say(built)
        report.series_errors += built.errors
    return report.ok
