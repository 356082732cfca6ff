"""The multinomial likelihood of extinction counts, in terms of each row's log odds.

A set of replicates falls into cells: those that died out between two of its times, and those that
outlived the last. A row on its own has two cells, and so is binomial.
"""

from typing import NamedTuple

import numpy as np

from .observations import Observations, cohort_rows

_CERTAIN = 1e12  # log odds
_LEAST_GAP = 1e-4  # between the odds at the two ends of a cell


class Cells(NamedTuple):
    """`lower` and `upper` index the rows, followed by "never" and "always"."""

    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray
    totals: np.ndarray

    @classmethod
    def make(cls, observations: Observations, weight: float) -> "Cells":
        """A plain probability counts as `weight` replicates."""
        columns, rows = observations.columns, len(observations.group)
        total = columns["total"] if observations.counted else np.full(rows, weight)
        extinct = columns["extinct"] if observations.counted else weight * columns["probability"]
        found = [
            (
                np.r_[rows, r],
                np.r_[r, rows + 1],
                np.diff(np.r_[0, extinct[r], total[r[0]]]),
                np.full(len(r) + 1, total[r[0]]),
            )
            for r in cohort_rows(columns)
        ]
        lower, upper, counts, totals = map(np.concatenate, zip(*found))
        return cls(lower, upper, counts.astype(float), totals.astype(float))

    def _ends(self, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        padded = np.r_[odds, -_CERTAIN, _CERTAIN]
        return padded[self.lower], padded[self.upper]

    def deviance(self, odds: np.ndarray) -> float:
        """Twice the log likelihood that `odds` lose against a perfect fit."""
        low, high = self._ends(odds)
        gap = np.maximum(high - low, _LEAST_GAP)
        log_chance = np.log(-np.expm1(-gap)) - np.logaddexp(0, -high) - np.logaddexp(0, low)
        return float(2 * (self.counts * (np.log(np.maximum(self.counts, 1e-300) / self.totals) - log_chance)).sum())

    def deviance_slopes(self, odds: np.ndarray) -> np.ndarray:
        low, high = self._ends(odds)
        gap = np.maximum(high - low, _LEAST_GAP)
        in_gap = np.where(high - low > _LEAST_GAP, np.exp(-gap) / -np.expm1(-gap), 0)
        slopes = np.zeros(len(odds) + 2)
        np.add.at(slopes, self.upper, -2 * self.counts * (np.exp(-np.logaddexp(0, high)) + in_gap))
        np.add.at(slopes, self.lower, 2 * self.counts * (np.exp(-np.logaddexp(0, -low)) + in_gap))
        return slopes[:-2]

    def response(self, chance: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fit's covariance, and how the estimate moves with an error in each row's probability.

        `slopes` is [parameter, row]. A direction that the data do not see has a huge variance.
        """
        difference = np.eye(len(chance) + 2)[self.upper] - np.eye(len(chance) + 2)[self.lower]
        weights = self.totals / np.maximum(difference @ np.r_[chance, 0, 1], 0.1 / self.totals)
        design = difference[:, :-2] @ slopes.T
        information = design.T * weights @ design
        covariance = np.linalg.inv(information + np.diag(1e-9 * np.diag(information) + 1e-8))
        return covariance, -covariance @ (design.T * weights) @ difference[:, :-2]
