"""These functions answer the questions that the commands `point`, `area` and `export` do."""

import os
from collections.abc import Iterable, Sequence
from numbers import Real
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack

from jma_config.values import SettingsError
from jma_ingest.api.arguments import PathLike
from jma_ingest.api.query_options import QueryKeywords, naming_keywords, planned, with_query_options
from jma_ingest.extras import GIS_MODULES, require

if TYPE_CHECKING:
    import xarray

    from jma_ingest.geo.shapes import Shape
    from jma_ingest.read.stored import Chunks


@with_query_options
def point(
    store: PathLike | Iterable[PathLike],
    *,
    lat: float | None = None,
    lon: float | None = None,
    mesh: str | int | None = None,
    places: PathLike | None = None,
    name: str | None = None,
    layer: str | None = None,
    **options: Unpack[QueryKeywords],
) -> "xarray.Dataset":
    """Return the series at one place or at many, as the `point` command prints it.

    Parameters
    ----------
    store : path, or several
        This is a store's .zarr folder, on a disk or under "s3://", "http://" or "https://". Several are
        joined in time, and each interval comes from the first that has it.
    lat, lon : float, optional
        These give one place, in degrees north and east. It gets the value of the cell that holds it.
    mesh : str, optional
        This gives one place by its regional mesh code, such as "53394611".
    places : path, optional
        This is a file of many places. In CSV or .xlsx, each has a name and either coordinates or a mesh code.
        A GIS file of points needs the `gis` extra. A place that is off the grid is NaN, with a warning.
    name : str, optional
        This column or field of the file names the places. By default it is one such as `name` or `地点名`.
    layer : str, optional
        This chooses a sheet or a layer of a file that has several.
    options : keywords
        These are listed below.

    Returns
    -------
    xarray.Dataset
        Its dimensions are `time` (or `init_time` and `lead_time` for all runs), then any `member` and
        `level`, and then `place` if `places` was given. Times are in UTC, and NaN means missing. If stores
        are joined, `source` names the one in which each time ends.

    Raises
    ------
    SettingsError
        There is no such store, every place is off its grid, the file of places cannot be used, or the
        options conflict or ask for what the store lacks.
    StoreError
        A store is damaged, is from a newer release, or was not written by jma-ingest.
    StorageError
        A store cannot be reached or read.

    Examples
    --------
    >>> rain = jma_ingest.point("stores/radar_1km.zarr", lat=35.68, lon=139.77, sum="24h", every="10min")
    >>> series = rain.precipitation_sum_24h.to_series()
    """
    require("read", "xarray")
    from jma_ingest.geo.place_files import choose_places
    from jma_ingest.output.datasets import table_dataset
    from jma_ingest.query.tables import Table

    if not all(degrees is None or isinstance(degrees, Real) for degrees in (lat, lon)):
        raise SettingsError("give one number each for `lat` and `lon`; `places` takes a file of many places")
    if not isinstance(places, str | os.PathLike | None):
        raise SettingsError("`places`: give the path of a file, such as CSV or .xlsx")
    with naming_keywords():
        file = None if places is None else Path(places).expanduser()
        chosen = choose_places(lat, lon, None if mesh is None else str(mesh), file, name, layer)
        dataset = table_dataset(Table.at_places(planned(store, options), chosen))
    return dataset.squeeze("place") if places is None else dataset


@with_query_options
def area(
    store: PathLike | Iterable[PathLike],
    shapes: PathLike | Any,
    *,
    name: str | None = None,
    layer: str | None = None,
    stat: Literal["mean", "max"] = "mean",
    min_cover: float = 1.0,
    **options: Unpack[QueryKeywords],
) -> "xarray.Dataset":
    """Return the mean or the maximum over each polygon, as the `area` command prints it.

    Parameters
    ----------
    store : path, or several
        This is a store's .zarr folder, on a disk or under "s3://", "http://" or "https://". Several are
        joined in time, and each interval comes from the first that has it.
    shapes : path or geopandas.GeoDataFrame
        These are the polygons. A file may be GeoJSON, TopoJSON, KML, a GeoPackage or a Shapefile, loose or
        zipped. An area that is wholly off the grid is NaN, with a warning, unless all of them are.
    name : str, optional
        This field names the areas, and features that share a name are one area. By default it is a field
        such as `name` or `名称`, or a finer one if that only repeats a prefecture or a city. Without such a
        field, the features are numbered.
    layer : str, optional
        This chooses a layer of a file that has several.
    stat : "mean" or "max", default "mean"
        The mean weights each cell by how much of the area lies in it.
    min_cover : float, default 1
        An area's value is NaN unless this share of the area has data.
    options : keywords
        These are listed below.

    Returns
    -------
    xarray.Dataset
        Its dimensions are `time` (or `init_time` and `lead_time` for all runs), then any `member` and
        `level`, and then `place`, which has the areas' names. Times are in UTC, and NaN means missing. If
        stores are joined, `source` names the one in which each time ends.

    Raises
    ------
    SettingsError
        There is no such store, the shapes cannot be used, the `gis` extra is not installed, or the options
        conflict or ask for what the store lacks.
    StoreError
        A store is damaged, is from a newer release, or was not written by jma-ingest.
    StorageError
        A store cannot be reached or read.

    Examples
    --------
    >>> basins = jma_ingest.area("stores/radar_1km.zarr", "basins.geojson", sum="1h", peak="year", tz="JST")
    >>> wettest_hours = basins.to_dataframe()
    """
    require("read", "xarray")
    require("gis", *GIS_MODULES)
    from jma_ingest.geo.shapes import read_shapes, shapes_of_frame
    from jma_ingest.output.datasets import table_dataset
    from jma_ingest.query.tables import Table

    def read() -> Sequence["Shape"]:
        if isinstance(shapes, str | os.PathLike):
            return read_shapes(Path(shapes).expanduser(), name, layer)
        if not hasattr(shapes, "geometry") or layer is not None:
            raise SettingsError("`shapes` must be a path, or else a GeoDataFrame, which has no `layer`")
        return shapes_of_frame(shapes, name)

    if stat not in ("mean", "max"):
        raise SettingsError('`stat`: give "mean" or "max"')
    with naming_keywords():
        table = Table.over_areas(planned(store, options), read, maximum=stat == "max", min_cover=min_cover)
        return table_dataset(table)


@with_query_options
def grid(
    store: PathLike | Iterable[PathLike],
    *,
    box: Sequence[float] | None = None,
    chunks: "Chunks" = None,
    **options: Unpack[QueryKeywords],
) -> "xarray.Dataset":
    """Return maps as a lazy dataset, with the values that the `export` command writes.

    Only the times and cells that are used are worked out. That takes all the cores, or else a Dask cluster.

    Parameters
    ----------
    store : path, or several
        This is a store's .zarr folder, on a disk or under "s3://", "http://" or "https://". Several are
        joined in time, and each interval comes from the first that has it. They must have the same grid.
    box : (south, north, west, east), optional
        This keeps the cells whose centres lie within these degrees. By default the whole grid is kept.
    chunks : "auto", int or dict, optional
        With "auto", the variables are Dask arrays, which also work under a distributed client. A dict
        overrides the sizes of the dimensions that it names, and a number is used for every dimension.
    options : keywords
        These are listed below.

    Returns
    -------
    xarray.Dataset
        Its dimensions are `time` (or `init_time` and `lead_time` for all runs), then any `member` and
        `level`, and then `latitude` and `longitude`. Times are in UTC, and NaN means missing. If stores are
        joined, `source` names the one in which each time ends.

    Raises
    ------
    SettingsError
        There is no such store, `chunks` is given without Dask, or the options conflict or ask for what the
        store lacks.
    StoreError
        A store is damaged, is from a newer release, or was not written by jma-ingest. Damage to the values is
        found only when they are used.
    StorageError
        A store cannot be reached or read.

    Examples
    --------
    >>> kanto = jma_ingest.grid("stores/radar_1km.zarr", box=(34, 37, 138, 141), sum="24h", peak="year")
    >>> wettest_days = kanto.precipitation_sum_24h_peak.load()
    """
    require("read", "xarray")
    from jma_ingest.output.datasets import grid_dataset
    from jma_ingest.query.grids import cut_for

    with naming_keywords():
        plan = planned(store, options)
        return grid_dataset(plan, cut_for(plan, box), chunks)
