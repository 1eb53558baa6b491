"""Turn every error into a status, and a JSON object whose `error` says what is amiss."""

import logging
import re
import time
from collections.abc import Mapping
from functools import lru_cache

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from pydantic import BaseModel
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import Receive, Scope, Send

from jma_config.values import SettingsError
from jma_ingest.errors import BusyError, StoppedError, StorageError, StoreError, TooCostlyError
from jma_ingest.text import printable, shortened

EVENTS_PATH = "/api/events"
EVENT_STREAM = "text/event-stream"
_MILLISECONDS_BEFORE_RECONNECTING = 3000
_CLIENT_HAS_LEFT = 499  # This is nginx's number for it. No client is there to read it.
_SECONDS_BETWEEN_REPEATS = 60
_FLAGS = {"from": "start", "to": "end"}

log = logging.getLogger(__name__)


class Refusal(BaseModel):
    """Every answer with a status of 400 or more has this form."""

    error: str


class _ServersFault(JSONResponse):
    """A browser's EventSource gives up for good at any status but 200, though this fault may pass.

    So it is given a stream that ends at once, with the reason as a comment. It then connects again.
    """

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["path"] != EVENTS_PATH or EVENT_STREAM not in Headers(scope=scope).get("accept", ""):
            await super().__call__(scope, receive, send)
            return
        # No blank line follows, because by the standard that would make the client forget its last id.
        lines = f": {bytes(self.body).decode()}\nretry: {_MILLISECONDS_BEFORE_RECONNECTING}\n"
        headers = {name: value for name, value in self.headers.items() if not name.startswith("content-")}
        await Response(lines, 200, headers, EVENT_STREAM)(scope, receive, send)


def refusal(status: int, reason: str, headers: Mapping[str, str] | None = None) -> JSONResponse:
    headers = {"Cache-Control": "no-store", **(headers or {})}
    if status == 503:
        headers.setdefault("Retry-After", "1")
    if status == 405:
        headers["Allow"] = "GET, HEAD"  # Starlette would name only the method of the first route that fits.
    response_type = _ServersFault if status >= 500 else JSONResponse
    return response_type({"error": shortened(printable(reason))}, status, headers)


def in_terms_of_parameters(message: str) -> str:
    """Rewrite the flags in a query's message as parameters, so that `--from` becomes `start`."""

    def parameter(flag: re.Match[str]) -> str:
        return _FLAGS.get(flag[1], flag[1].replace("-", "_"))

    with_values = re.sub(
        r"(?<![\w-])--(sum|run|peak|stat|allow-missing) (all|complete|month|year|max|mean|\d\w*%?)(?!\w)",
        lambda flag: f"{parameter(flag)}={flag[2].replace('%', '%25')}",
        message,
    )
    return re.sub(r"(?<![\w-])--([a-z]+(?:-[a-z]+)*)", parameter, with_values)


def add_error_handlers(app: FastAPI) -> None:
    foreseen = (SettingsError, TooCostlyError, BusyError, StoppedError, StorageError, StoreError)
    # After the handler of `Exception`, Starlette raises the error again, and uvicorn logs its traceback.
    for error_type in (HTTPException, RequestValidationError, *foreseen, Exception):
        app.add_exception_handler(error_type, _answer_to)


async def _answer_to(request: Request, error: Exception) -> JSONResponse:
    match error:
        case HTTPException():
            return refusal(error.status_code, error.detail, error.headers)
        case RequestValidationError():
            problem = error.errors()[0]
            return refusal(400, f"{problem['loc'][-1]}: {problem['msg']}")
        case SettingsError():
            return refusal(400, in_terms_of_parameters(str(error)))
        case TooCostlyError():
            return refusal(422, in_terms_of_parameters(str(error)))
        case BusyError():
            log_seldom(str(error))
            return refusal(503, str(error))
        case StoppedError():
            return refusal(_CLIENT_HAS_LEFT, str(error))
        case StoreError():  # A visit's storage has kept the server's paths out of this.
            log_seldom(str(error))
            return refusal(500, str(error))
        case StorageError():
            log_seldom(str(error.__cause__ or error))
            return refusal(500, "the server cannot read the stores; its log says why")
    return refusal(500, "the server has failed; its log says why")


def log_seldom(message: str) -> None:
    """Log a warning, but only once a minute however many requests give cause for it."""
    _log_once(message, int(time.monotonic() // _SECONDS_BETWEEN_REPEATS))


@lru_cache(maxsize=256)
def _log_once(message: str, _minute: int) -> None:
    log.warning("%s", message)
