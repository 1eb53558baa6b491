"""Keeping series stores current: which stores have one, and building what they lack."""

import logging
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

from jma_config.values import SettingsError
from jma_ingest import times
from jma_ingest.commit.series import blocks_due, build_block, editing_series
from jma_ingest.errors import StoreError
from jma_ingest.pipeline.site import Site
from jma_ingest.pipeline.upkeep import stores_of
from jma_ingest.store.layout import folder_of, product_of
from jma_ingest.store.series import can_have_series, open_series, series_of
from jma_ingest.store.view import open_view
from jma_ingest.tasks import Progress, no_progress
from jma_ingest.text import counted

_TRIES = 3

log = logging.getLogger(__name__)


class Built(NamedTuple):
    store: str
    blocks: int
    left: int
    """Those that kept changing while they were built."""

    def __str__(self) -> str:
        done = f"built {counted(self.blocks, 'block')}" if self.blocks else "no block to build"
        return f"{folder_of(series_of(self.store))}: " + (
            f"{done}; {self.left} kept changing" if self.left else done
        )


def sources_of(site: Site, products: Collection[str], *, each_needs_one: bool = False) -> list[str]:
    """Their observations and views by valid time."""
    sources = [
        store for store in stores_of(site.workspace.storage, products) if _may_have_series(site, store)
    ]
    if each_needs_one and (without := set(products) - set(map(product_of, sources))):
        raise SettingsError(f"{min(without)} has no view by valid time, and so can have no series")
    return sources


def _may_have_series(site: Site, store: str) -> bool:
    try:
        view = open_view(site.workspace.storage, store)
    except StoreError:
        return True  # its build will say what is wrong, and the other stores need not wait for it
    return view is not None and can_have_series(view.layout)


def kept_current(site: Site) -> list[str]:
    """The sources of the products with `series = true`."""
    products = [name for name, product in site.settings.products().items() if product.series]
    return sources_of(site, products) if products else []


def update_series(
    site: Site,
    store: str,
    progress: Progress = no_progress,
    *,
    threads: int | None = None,
    give_way: Callable[[], None] = lambda: None,
) -> Built:
    """Each block is a commit of its own, so an interrupted build goes on where it stopped."""
    workspace, built, folder = site.workspace, 0, folder_of(series_of(store))
    for _ in range(_TRIES):
        if not (due := blocks_due(workspace, store)):
            return Built(store, built, 0)
        with progress(folder, len(due)) as advance:
            for start, is_built in zip(due, _build(site, store, due, threads, give_way), strict=True):
                if is_built:
                    log.info("%s: built the block from %s", folder, times.iso(start))
                    built += 1
                advance(1)
    return Built(store, built, len(blocks_due(workspace, store)))


def _build(
    site: Site, store: str, starts: list[int], threads: int | None, give_way: Callable[[], None]
) -> Iterator[bool]:
    if site.cluster:
        from jma_ingest.pipeline.cluster.series import build_blocks

        yield from build_blocks(site.cluster, site.workspace, store, starts)
    else:
        with ThreadPoolExecutor(threads or site.settings.threads, "series") as pool:
            yield from (build_block(site.workspace, store, start, pool, give_way) for start in starts)


def follow_axis(site: Site, store: str) -> None:
    """Move the series now, while its readers expect it, rather than at its next build."""
    if (source := open_view(site.workspace.storage, store)) and open_series(source):
        with editing_series(site.workspace, store):
            pass
