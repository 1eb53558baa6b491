"""The `serve` command shows the stores in a browser, and answers for them over HTTP."""

from pathlib import Path
from typing import Annotated

from typer import Option

from jma_ingest.cli.options import Config, Stores, settings_from


def serve(
    *,
    stores: Stores = None,
    config: Config = None,
    listen: Annotated[
        str | None, Option(metavar="[HOST:]PORT", help="The address to listen on. [default: 127.0.0.1:8750]")
    ] = None,
    shapes: Annotated[
        Path | None,
        Option(metavar="FILE", help="A file of polygons, to draw on the map and to answer questions about."),
    ] = None,
    name: Annotated[
        str | None,
        Option(
            metavar="FIELD", help="The field that names the areas. Features with the same name form one area."
        ),
    ] = None,
    layer: Annotated[
        str | None, Option(metavar="NAME", help="The layer to read, if the file has several.")
    ] = None,
    log_format: Annotated[
        str | None, Option(metavar="plain|json", help="The format of the log. [default: plain]")
    ] = None,
) -> None:
    """Serve a live map, the stores and answers over HTTP.

    It only reads, and runs until stopped. It has no accounts, so put it behind a proxy if you need a login.

    jma-ingest serve --stores stores --shapes basins.gpkg
    """
    flags = {"listen": listen, "shapes": shapes, "name": name, "layer": layer}
    serving = {key: value for key, value in flags.items() if value is not None}
    settings = settings_from(config, stores=stores, log_format=log_format, serve=serving)
    from jma_ingest.extras import SERVE_MODULES, require

    require("serve", *SERVE_MODULES)
    from jma_ingest.server.running import serve as run_server

    run_server(settings)
