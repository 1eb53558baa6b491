"""Time decoding alone, on one thread, from bytes in memory to an array of values."""

from functools import cache
from types import SimpleNamespace

import eccodes
import gribberish
import numpy as np

from benchmarks import data
from benchmarks.measure import header, race, row
from jma_ingest.formats.delivery import Delivery
from jma_ingest.formats.grib.decode import decode
from jma_ingest.formats.grib.index import index_fields
from tests.deliveries import hours
from tests.oracle import single_messages


def run():
    header("decoding", "ours, M values/s", "peer", "peer's, M values/s", "ratio")
    compare("5.3, MEPS fields", data.meps(), "ecCodes", "gribberish")
    compare("5.0 at 12 bits, MSM surface", data.generated("msm_surface", leads=hours(1)), "ecCodes")
    compare("run-length, 1 km frame", data.radar_frame(), "ecCodes", "filling the memory")


def compare(title, path, *peers):
    messages = list(single_messages(path.read_bytes()))
    # The peers' headers are parsed outside the clock too, where their interfaces allow it.
    handles = [eccodes.codes_new_from_message(message) for message in messages]
    for handle in handles:
        eccodes.codes_set(handle, "missingValue", 1e30)
    with Delivery(path) as delivery:
        source = delivery.open(delivery.documents()[0])
        fields = index_fields(source)
        # Keep our bytes in memory, as the peers' messages are.
        source = SimpleNamespace(octets=cache(source.octets))
        ours = [decode(source, field) for field in fields]
        out = np.empty_like(ours[0])
        parsed = (
            [gribberish.parse_grib_message(message, 0) for message in messages]
            if "gribberish" in peers
            else []
        )

        def with_eccodes(index):
            # ecCodes keeps the result of 5.3 in the handle, so a used one would not decode again.
            handle = eccodes.codes_clone(handles[index]) if "gribberish" in peers else handles[index]
            values = eccodes.codes_get_values(handle)
            if handle != handles[index]:
                eccodes.codes_release(handle)
            return values

        sides = {
            "ecCodes": with_eccodes,
            "gribberish": lambda index: parsed[index].data(),
            "filling the memory": lambda _: out.fill(1.5),
        }
        for peer in set(peers) - {"filling the memory"}:
            for index, values in enumerate(ours):
                theirs = sides[peer](index).reshape(values.shape)
                np.testing.assert_array_equal(
                    values, np.where(theirs == 1e30, np.nan, theirs).astype(np.float32)
                )

        def over_all_fields(side):
            def work():
                for index in range(len(fields)):
                    side(index)

            return work

        decoders = [lambda index: decode(source, fields[index], out), *(sides[peer] for peer in peers)]
        our_time, *peer_times = race(*map(over_all_fields, decoders), rounds=41)
    millions = out.size * len(fields) / 1e6
    for peer, time in zip(peers, peer_times, strict=True):
        row(title, f"{millions / our_time:,.0f}", peer, f"{millions / time:,.0f}", f"{time / our_time:.2f} x")
