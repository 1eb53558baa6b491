"""A run of guidance is complete when the file of every region has come."""

import numpy as np

from jma_config.catalog import Product
from jma_ingest.stores.completeness.lacks import Judgement, Lacks, ranges
from jma_ingest.stores.guidance.layout import GuidanceLayout
from jma_ingest.stores.layout.arrays import PRESENT
from jma_ingest.stores.reading.reader import StoreReader


def judge_guidance(guidance: StoreReader[GuidanceLayout], product: Product | None, run: int) -> Judgement:
    """Say whether a run is complete, and which regions it lacks. The product has no say in that."""
    position = guidance.layout.time.position(run)
    (by_lead_region_and_member,) = guidance.table(PRESENT).read(position, position + 1)
    has_region = by_lead_region_and_member.any(axis=(0, 2))
    regions = list(map(int, guidance.layout.labels["region"]))
    missing = [regions[at] for at in np.flatnonzero(~has_region)]
    phrases = [f"regions {ranges(missing, regions, str)}"] if missing else []
    return Judgement(not missing, "catalog", Lacks(regions=missing, phrases=phrases))
