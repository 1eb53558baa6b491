"""Classes are drawn as classes."""

import numpy as np
import pytest
from PIL import Image

from jma_ingest.output.pictures.classes import classes_of
from jma_ingest.synthetic.packing import RunLength
from tests import small
from tests.deliveries import deliver, flat
from tests.processes import call
from tests.stores import load, open_store

ENTRY = '[products.mine]\nfiles = ["MINE"]\nkind = "observation"\nstep = "1h"'


@pytest.mark.parametrize(
    ("codes", "columns", "legend"),
    [
        ((0, 193, 0), [1, 1, 1, 1, 1, 3, 3, np.nan], ["1: none", "2: likelihood 1", "3: likelihood 2"]),
        ((0, 1, 208), [-2, -2, -2, -2, -2, 2, 2, np.nan], ["class -2", "class 2"]),
    ],
)
def test_a_map_of_classes(inbox, stores, tmp_path, config, codes, columns, legend):
    field = flat(np.array(columns), codes, small.GRID, member=None, packing=RunLength(tuple(range(-2, 8))))
    load(deliver(inbox, [field], "MINE"), stores, config(ENTRY))
    for suffix in ("svg", "png"):
        call("plot", stores / "mine.zarr", "-o", tmp_path / f"map.{suffix}")
    drawing = (tmp_path / "map.svg").read_text()
    assert [label for label in (*legend, "no data") if f"<!-- {label} -->" not in drawing] == []
    pixels = np.asarray(Image.open(tmp_path / "map.png").convert("RGB"))
    red, missing = ((pixels == colour).all(-1).sum() for colour in ((255, 40, 0), (196, 196, 196)))
    assert red / missing == pytest.approx(2, rel=0.05)
    (variable,) = (array for array in open_store(stores, "mine").values() if "latitude" in array.dims)
    assert variable.attrs.get("flag_values") == ([1, 2, 3] if len(legend) == 3 else None)


@pytest.mark.parametrize("value", [0.5, 99, -9, np.inf])
def test_values_that_fit_no_legend_get_a_colour_scale(value):
    assert classes_of({"value_type": "class"}, [np.array([[1, value]], np.float32)]) == []
