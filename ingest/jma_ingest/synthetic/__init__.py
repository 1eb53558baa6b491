"""Generate deliveries in JMA's formats, for the demo, tests and benchmarks.

The encoder shares no format code or tables with the decoder, so that each checks the other.
"""

from jma_ingest.synthetic.grib2 import SYNTHETIC_SUBCENTRE
from jma_ingest.synthetic.guidance import guidance_csv
from jma_ingest.synthetic.products import PRODUCTS, generate

__all__ = ["PRODUCTS", "SYNTHETIC_SUBCENTRE", "generate", "guidance_csv"]
