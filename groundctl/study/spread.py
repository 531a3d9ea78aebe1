"""A distribution of percentages that takes the same memory however many pairs it describes."""

from collections import Counter
from math import nan

import numpy as np

from groundctl.model.traces import Floats


def percent(part: float, whole: float) -> float:
    return 100 * part / whole if whole else nan


class Spread:
    """The mean and the extremes are exact. `bins` has three digits, and three decimals at most."""

    def __init__(self) -> None:
        self.count, self.least, self.most, self._sum = 0, nan, nan, 0.0
        self.bins: Counter[float] = Counter()

    def add(self, values: Floats) -> None:
        if not len(values):
            return
        self.count += len(values)
        self._sum += float(values.sum())
        self.least = float(np.fmin(self.least, values.min()))
        self.most = float(np.fmax(self.most, values.max()))
        width = 10 ** np.floor(np.log10(np.maximum(abs(values), 0.1)) - 2)
        centres, counts = np.unique(np.round(values / width) * width, return_counts=True)
        for centre, count in zip(centres.tolist(), counts.tolist(), strict=True):
            self.bins[round(centre, 3) + 0.0] += count  # adding zero turns -0.0 into 0.0

    @property
    def mean(self) -> float:
        return self._sum / self.count if self.count else nan
