"""Serve a radar store with titiler.xarray or with xpublish, as fast as we could make them.

    python -m benchmarks.peers.web_servers titiler|xpublish STORE PORT

This runs in the peers' own virtual environment. The dataset is opened once, without Dask, and is stripped of
all but the rain, which saves titiler some work on each request. Chunks are decoded by zarrs, which reads them
several times as fast as zarr-python does. uvicorn has uvloop and httptools, and keeps no access log.
"""

import sys

import rioxarray  # noqa: F401  It adds `rio` to datasets.
import uvicorn
import xarray as xr
import zarr


def open_rain(store):
    zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"})
    dataset = xr.open_dataset(store, engine="zarr", chunks=None)
    rain = dataset[["precipitation_rate"]].reset_coords(drop=True).drop_encoding()
    return rain.rio.write_crs("EPSG:4326")


def titiler_app(dataset):
    import attr
    from fastapi import FastAPI
    from titiler.xarray.factory import TilerFactory
    from titiler.xarray.io import Reader

    @attr.s
    class OpenReader(Reader):
        opener = attr.ib(default=lambda *_, **__: dataset)

        def close(self):
            """Leave the dataset open for the next request."""

    app = FastAPI()
    app.include_router(TilerFactory(reader=OpenReader, path_dependency=lambda: "radar").router)
    return app


def xpublish_app(dataset):
    import xpublish
    from xpublish_edr.plugin import CfEdrPlugin
    from xpublish_tiles.xpublish.tiles import TilesPlugin

    dataset.attrs["_xpublish_id"] = "radar"  # The tiles plug-in caches its analysis of the grid under this.
    return xpublish.SingleDatasetRest(dataset, plugins={"edr": CfEdrPlugin(), "tiles": TilesPlugin()}).app


if __name__ == "__main__":
    name, store, port = sys.argv[1:]
    app = {"titiler": titiler_app, "xpublish": xpublish_app}[name](open_rain(store))
    uvicorn.run(app, host="127.0.0.1", port=int(port), log_level="error", timeout_keep_alive=600)
