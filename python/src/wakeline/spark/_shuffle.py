import numpy as np
from numpy.typing import NDArray
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from ._fixes import integers


def by_group(parcels: DataFrame, groups: int) -> DataFrame:
    """A partition for each group, in order of lot and day."""
    group = F.shiftright("lot", 1).cast("int")
    if hasattr(parcels, "repartitionById"):
        return parcels.repartitionById(groups, group).sortWithinPartitions("lot", "day")
    keys = integers(keys_by_partition(groups))
    return parcels.repartition(groups, keys[group]).sortWithinPartitions("lot", "day")


def keys_by_partition(count: int) -> list[int]:
    """Before Spark 4.1, only a hash places a row: the Murmur3 of its key, with the seed 42. These fall in 0, 1, 2…"""
    keys = np.arange(32 * count, dtype=np.uint32)
    bits: NDArray[np.integer] = keys * np.uint32(0xCC9E2D51)
    bits = (bits << 15 | bits >> 17) * np.uint32(0x1B873593) ^ 42
    bits = ((bits << 13 | bits >> 19) * 5 + np.uint32(0xE6546B64)) ^ 4
    bits = (bits ^ bits >> 16) * np.uint32(0x85EBCA6B)
    bits = (bits ^ bits >> 13) * np.uint32(0xC2B2AE35)
    found = np.arange(count)
    found[(bits ^ bits >> 16).view(np.int32) % count] = keys
    return list(found.tolist())
