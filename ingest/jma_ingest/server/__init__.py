"""The server is the process of `jma-ingest serve`. It only reads the stores.

A request passes through these modules:

    connections.py   The number of connections is bounded, and those that stall are closed.
    guard.py         The `Host` header is checked, and every answer gets the security headers.
    app.py           FastAPI finds the route, and `refusals.py` turns any error into JSON.
    parameters.py    The route's parameters are parsed. Most are those of the one `Query`.
    queues.py        The work waits for a thread, and stops if its client leaves.
    visits.py        The work sees the stores by name, and never learns where they are.
    memo.py          A plan is used again while the files that it came from stay the same.

The routes are in `listing.py`, `tables.py`, `maps.py`, `events.py`, `store_files.py` and `page.py`. The
folder `viewer` has the page itself.
"""
