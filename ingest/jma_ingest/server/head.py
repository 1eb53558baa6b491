"""Answer HEAD wherever GET is answered, as RFC 9110 requires. FastAPI's routes do not do so by themselves."""

from starlette.types import ASGIApp, Message, Receive, Scope, Send

_ANSWERS_HEAD_ITSELF = "/stores/"
"""A store's file is described without being read."""


class HeadAsGet:
    """This passes a HEAD on to the app as a GET, and ends the answer after its headers."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] != "HEAD" or scope["path"].startswith(_ANSWERS_HEAD_ITSELF):
            await self._app(scope, receive, send)
            return

        async def send_only_headers(message: Message) -> None:
            # Once the answer has ended, `receive` says that the client has left, which stops a stream.
            if message["type"] == "http.response.start":
                await send(message)
                await send({"type": "http.response.body"})

        await self._app({**scope, "method": "GET"}, receive, send_only_headers)
