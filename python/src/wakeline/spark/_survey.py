"""What one pass over a side's fixes tells the plan."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from pyspark.sql import functions as F

from ._cells import Sample, points_of
from ._fixes import Fixes

# So many points of a sample stand for a partition, unless that makes too many in all.
POINTS_PER_PARTITION = 400
MOST_POINTS = 4_000_000


@dataclass
class Survey:
    sample: Sample
    # How many points of the sample each object has.
    objects: Counter[str]

    @staticmethod
    def of(fixes: Fixes, budget: int, with_points: bool = True) -> "Survey":
        """The share to sample follows from the budget alone, so the fixes need not be counted first."""
        share = min(1.0, POINTS_PER_PARTITION * fixes.bytes_each / budget)
        axes = ["t", "lonE7", "latE7"] if with_points else []
        drawn = (fixes.frame if with_points else fixes.rough).select("id", *axes).sample(share, 1)
        rows = drawn.withColumn("draw", F.rand(2)).orderBy("draw").limit(MOST_POINTS).toArrow()
        if rows.num_rows == MOST_POINTS:
            share *= rows["draw"].to_numpy().max()
        points = (
            points_of(*(rows[name].to_numpy().astype(float) for name in axes)) if axes else np.empty((0, len(rows)))
        )
        return Survey(Sample(points, fixes.bytes_each / share), Counter(rows["id"].drop_null().to_pylist()))

    @property
    def object_count(self) -> float:
        """With those that the sample missed, by Chao's estimate."""
        seen = Counter(self.objects.values())
        return len(self.objects) + seen[1] * (seen[1] - 1) / (2 * (seen[2] + 1))
