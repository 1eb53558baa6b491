"""The shapes that the tests of files of shapes have in common, and checks of what is read."""

import pyproj
import pytest
import shapely
from shapely import box

from jma_config.values import SettingsError
from jma_ingest.geo.shapes import read_shapes

BASIN = (box(139.5, 35.5, 139.8, 35.8) - box(139.6, 35.6, 139.7, 35.7)) | box(139.9, 35.5, 140, 35.6)
NAME = "髙尾①表ソ"
BOW_TIE = shapely.Polygon([(139, 35), (140, 36), (140, 35), (139, 36)])


def in_system(crs, shape=BASIN):
    forward = pyproj.Transformer.from_crs(6668, crs, always_xy=True).transform
    return shapely.transform(shapely.segmentize(shape, 0.01), forward, interleaved=False)


def assert_is_the_basin(path, name=NAME, **options):
    (shape,) = read_shapes(path, **options)
    assert shape.name == name
    assert (shape.outline ^ BASIN).area < 1e-4 * BASIN.area


def names(path, *options):
    return [shape.name for shape in read_shapes(path, *options)]


def refusal(path, *options):
    with pytest.raises(SettingsError) as error:
        read_shapes(path, *options)
    return str(error.value)


def warnings_in(caplog):
    return [record.getMessage() for record in caplog.records if record.levelname == "WARNING"]
