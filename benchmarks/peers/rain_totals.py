"""Take a week's total, or its highest 24 h total, with xarray and Dask, and write it as `export` does.

    python -m benchmarks.peers.rain_totals total|peak|rolling STORE FILE

`total` and `peak` are the fastest that we could write. For the peak, a loop in NumPy over each tile beat
`cumsum`, and both beat `rolling` by far, also with bottleneck installed. `rolling` is what most people would
write. It would take half an hour, so it is given only the row of tiles in `ROLLING_ROWS`.
"""

import sys
import warnings

import numpy as np
import xarray as xr

DAY = 144
ROLLING_ROWS = slice(1440, 1680)


def highest_day(rates):
    frames = np.moveaxis(rates, -1, 0)
    total = frames[:DAY].sum(axis=0, dtype="f8")
    peak = total.copy()
    for step in range(DAY, len(frames)):
        total += frames[step]
        total -= frames[step - DAY]
        np.maximum(peak, total, out=peak)
    return peak


def answer(question, store):
    chunks = {"time": DAY if question == "total" else -1, "latitude": 240, "longitude": 320}
    rates = xr.open_zarr(store, chunks=chunks).precipitation_rate
    rates = rates.isel(time=slice(int(rates.present.values.argmax()), None))
    if question == "total":
        return rates.sum("time", skipna=False, dtype="f8")
    if question == "peak":
        options = {"dask": "parallelized", "output_dtypes": ["f8"]}
        return xr.apply_ufunc(highest_day, rates, input_core_dims=[["time"]], **options)
    totals = rates.isel(latitude=ROLLING_ROWS).rolling(time=DAY).sum()
    return totals.isel(time=slice(DAY - 1, None)).max("time", skipna=False)


if __name__ == "__main__":
    question, store, file = sys.argv[1:]
    warnings.filterwarnings("ignore", "The specified chunks separate")
    rain = (answer(question, store) / 6).astype("f4").reset_coords(drop=True).rename("rain")
    rain.to_netcdf(file, encoding={"rain": {"zlib": True, "complevel": 1}})
