"""Serve the stores' own files under `/stores/`, for xarray, GDAL, zarrita and our own readers.

To a Zarr reader, a 404 means "no data". So that status is given only for a file that is really not there or
is not ours to serve, and never for one that cannot be read.
"""

import html
import json
import logging
import re
from collections.abc import AsyncIterator
from contextlib import closing, suppress
from urllib.parse import quote

from fastapi import APIRouter, HTTPException, Request, Response
from starlette.concurrency import run_in_threadpool
from starlette.responses import HTMLResponse, JSONResponse, RedirectResponse
from starlette.types import Receive, Scope, Send

from jma_ingest.backends import Storage
from jma_ingest.backends.base import COMMIT_STATE
from jma_ingest.commit.journal import Journal, journal_keys
from jma_ingest.errors import StorageError
from jma_ingest.server.refusals import log_seldom
from jma_ingest.server.store_files_opening import BucketFiles, Files, LocalFiles, OpenFile, ReplacedError
from jma_ingest.server.store_files_ranges import select
from jma_ingest.server.streaming import ClosingResponse
from jma_ingest.stores.layout.files import LAYOUT, SPARE_LAYOUT
from jma_ingest.stores.names import main_store_of
from jma_ingest.text import printable
from jma_ingest.zarr_io.metadata import METADATA_FILE, is_encoded_by_us

_NAME = r"[^./\\][^/\\]{0,250}"
"""A name that starts with a dot is hidden, as `.work` and `.state` are, or leads out of its folder."""
_PATH = re.compile(rf"(?P<store>(?:test/)?{_NAME}\.zarr)(?P<within>(?:/{_NAME}){{0,3}})/?")
_MEDIA_TYPES = {"json": "application/json", "txt": "text/plain"}
_NOT_CACHED = {"Cache-Control": "no-cache"}
_TRIES = 3

log = logging.getLogger(__name__)


def store_files_router(storage: Storage) -> APIRouter:
    """Return the routes that answer GET and HEAD for the files of the stores in a storage."""
    router = APIRouter()
    files = _files_of(storage)

    # FastAPI runs a plain function on a thread, so a slow disk does not hold up the event loop.
    @router.head("/stores/{path:path}", include_in_schema=False)
    @router.get("/stores/{path:path}", response_class=Response)
    def store_file(path: str, request: Request) -> Response:
        """Return a file of a store, such as `radar_1km.zarr/zarr.json`, or a range of its bytes."""
        found = _PATH.fullmatch(path) if path.isprintable() else None
        if not found:
            raise HTTPException(404, "no such file; a store's address ends in /stores/NAME.zarr", _NOT_CACHED)
        store, within = found["store"], found["within"].split("/")[1:]
        if within == [COMMIT_STATE]:
            return JSONResponse({"in_progress": _is_committing(storage, store)}, headers=_NOT_CACHED)
        try:
            return _answer(files, store, within, path.endswith("/"), request)
        except ReplacedError:
            raise HTTPException(
                503, "the file keeps being replaced; try again", {"Retry-After": "1"}
            ) from None
        except (OSError, StorageError) as error:
            log_seldom(f"cannot serve a file of {store}: {error}")
            raise HTTPException(500, "the server cannot read this file; its log says why") from None

    return router


def _files_of(storage: Storage) -> Files:
    if storage.is_local:
        return LocalFiles(storage.location)
    from jma_ingest.backends.s3 import S3Storage

    return BucketFiles(S3Storage(storage.location))


def _is_committing(storage: Storage, folder: str) -> bool | None:
    """Say whether a journal names a store, or return None if the journals cannot be read.

    Our readers ask this when a read fails, to learn whether they should wait or report damage.
    """
    lock = main_store_of(folder.removesuffix(".zarr"))
    with suppress(StorageError):
        contents = filter(None, map(storage.read, journal_keys(storage)))
        return any(journal is None or lock in journal.locks for journal in map(Journal.decode, contents))
    return None


def _answer(files: Files, store: str, path: list[str], is_folder: bool, request: Request) -> Response:
    if not _is_ours(files, store):
        raise HTTPException(404, "no such store", _NOT_CACHED)
    if not path and is_folder:
        return _index(files, store)
    if not path:
        # By this redirect GDAL knows a folder. It is relative, and so holds behind a proxy with a sub-path.
        return RedirectResponse(f"./{quote(store.rpartition('/')[2])}/", 302, _NOT_CACHED)
    if is_folder:
        raise HTTPException(404, "the folders within a store are not listed", _NOT_CACHED)
    for _ in range(_TRIES):
        with suppress(ReplacedError):
            return _response(_opened(files, store, path), path[-1], request, files.bytes_at_once)
    raise ReplacedError


def _opened(files: Files, store: str, path: list[str]) -> OpenFile:
    if file := files.open(store, path):
        return file
    raise HTTPException(404, "the store has no such file", _NOT_CACHED)


def _index(files: Files, store: str) -> Response:
    """Return a page with a link to each of a store's arrays, which fsspec takes for a listing.

    The arrays' own folders are not listed. They may have a million files, and GDAL would take whatever
    arrived after its listing for missing.
    """
    with closing(_opened(files, store, [METADATA_FILE])) as root:
        try:
            arrays = list(json.loads(root.read(0, root.size))["consolidated_metadata"]["metadata"])
        except (ValueError, KeyError, TypeError):
            raise HTTPException(500, "the store's metadata is damaged") from None
    names = [METADATA_FILE, *(f"{array}/" for array in arrays)]
    links = "".join(f'<li><a href="{quote(name)}">{html.escape(name)}</a></li>\n' for name in names)
    page = f"<!doctype html>\n<title>{html.escape(store)}</title>\n<ul>\n{links}</ul>\n"
    return HTMLResponse(page, headers=_NOT_CACHED)


def _is_ours(files: Files, store: str) -> bool:
    """Say whether a folder holds one of our stores. One that has lost its layout is known by its root."""
    for key in (LAYOUT, SPARE_LAYOUT):
        if file := files.open(store, key.split("/")):
            file.close()
            return True
    if file := files.open(store, [METADATA_FILE]):
        with closing(file):
            start = file.read(0, min(file.size, files.bytes_at_once)) if file.size else b""
        return is_encoded_by_us(start) and b'"format_version"' in start
    return False


def _response(file: OpenFile, name: str, request: Request, bytes_at_once: int) -> Response:
    """Return the response for an open file. The file is closed here, or else when the response is over."""
    is_handed_on = False
    try:
        status, start, stop = select(request.method, request.headers, file.tag, file.size)
        headers = _NOT_CACHED | {"ETag": file.tag, "Accept-Ranges": "bytes"}
        if status == 304:
            return Response(status_code=status, headers=headers)
        headers["Content-Type"] = _MEDIA_TYPES.get(name.rpartition(".")[2], "application/octet-stream")
        headers["Content-Length"] = str(stop - start)
        if status == 206:
            headers["Content-Range"] = f"bytes {start}-{stop - 1}/{file.size}"
        if request.method == "HEAD" or start == stop:
            return Response(status_code=status, headers=headers)
        first_piece = file.read(start, min(stop - start, bytes_at_once))
        if len(first_piece) == stop - start:
            return Response(first_piece, status, headers)
        is_handed_on = True
        return _LongResponse(_pieces(file, first_piece, start, stop), headers, None, file.close, status)
    finally:
        if not is_handed_on:
            file.close()


async def _pieces(file: OpenFile, first_piece: bytes, start: int, stop: int) -> AsyncIterator[bytes]:
    """Yield a file's bytes from `start` up to `stop`, in pieces like the first, which is read already."""
    yield first_piece
    size = len(first_piece)
    for offset in range(start + size, stop, size):
        yield await run_in_threadpool(file.read, offset, min(size, stop - offset))


class _LongResponse(ClosingResponse):
    """A long response is sent piece by piece, so reading its file can fail after the status has gone."""

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            await super().__call__(scope, receive, send)
        except* (ReplacedError, OSError, StorageError) as errors:
            # The connection is closed with the body unfinished, which tells the client to ask again.
            log.warning("stopped sending %s: %r", printable(scope["path"]), errors.exceptions[0])
