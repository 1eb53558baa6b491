"""A browser's own EventSource, as another program's page would use it, misses no event."""

from urllib.parse import urlsplit

from tests import small
from tests.server.serving import served

FOLLOW = """() => {
    window.heard = [];
    window.source = new EventSource("events?since=now");
    source.addEventListener("heartbeat", () => heard.push("heartbeat"));
    source.addEventListener("message", ({data}) => heard.push(JSON.parse(data).time));
}"""


def test_it_goes_on_where_it_was_after_a_server_had_no_room_for_it(viewer, deliver, inbox, stores):
    deliver(small.frame(inbox, 0))
    page = viewer.page
    with served(stores) as server:
        page.route("**/api/page", lambda route: route.fulfill(content_type="text/html", body=""))
        page.goto(f"{server.url}api/page")
        page.evaluate(FOLLOW)
        page.wait_for_function("heard.length > 0")
    deliver(small.frame(inbox, 1))

    # The browser's requests wait here until the new server's only stream has been taken.
    waiting = []
    page.route("**/api/events?*", lambda route: waiting.append(route), times=1)
    one_stream = {"JMA_INGEST_SERVE__MAX_CONNECTIONS": "3"}
    with served(stores, "--listen", urlsplit(server.url).netloc, environment=one_stream) as server:
        with server.events(), page.expect_response("**/api/events?*"):
            viewer.wait_until(lambda: waiting)
            waiting[0].continue_()
        page.wait_for_function("heard.at(-1) !== 'heartbeat' || source.readyState === EventSource.CLOSED")
        assert page.evaluate("heard.filter(each => each !== 'heartbeat')") == ["2024-01-10T12:10:00Z"]
