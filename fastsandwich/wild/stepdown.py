"""Romano and Wolf's step-down p values, for tests on shared draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fastsandwich.arrays import Vector
from fastsandwich.wild.pvalues import PValues, p_values


class StepDown:
    """Compares each test with the largest draws of those that are no stronger.

    The tests are added from the weakest up, so that one running maximum serves every step.
    """

    def __init__(self, reps: int, alternative: str) -> None:
        self._alternative = alternative
        self._largest = np.full(reps, -np.inf)
        self._steps: dict[str, PValues] = {}

    def _evidence(self, t: Any) -> Any:
        if self._alternative == "greater":
            return t
        return -t if self._alternative == "less" else abs(t)

    def weakest_first(self, statistics: Mapping[str, float]) -> list[str]:
        """Return the tests' names in the order to add them. An undefined test is the weakest."""
        evidence = {name: self._evidence(t) for name, t in statistics.items()}
        return sorted(evidence, key=lambda name: np.nan_to_num(evidence[name], nan=-np.inf))

    def add(self, name: str, statistic: float, draws: Vector) -> None:
        """Take the next stronger test."""
        if np.isnan(statistic):
            return
        np.maximum(self._largest, self._evidence(draws), out=self._largest)
        step = p_values(self._largest, self._evidence(statistic), "greater")
        # An equal-tailed p can exceed that of |t|, and an adjustment must not lower it.
        self._steps[name] = _larger(step, p_values(draws, statistic, self._alternative))

    def adjusted(self) -> dict[str, PValues]:
        """Return the defined tests' p values. None is below that of a stronger test."""
        adjusted, running = {}, PValues(0.0, 0.0, 0.0)
        for name, step in reversed(self._steps.items()):
            adjusted[name] = running = _larger(running, step)
        return adjusted


def _larger(first: PValues, second: PValues) -> PValues:
    strict = max(first.strict, second.strict)
    with_ties = max(first.with_ties, second.with_ties)
    return PValues(strict, with_ties, tied_share=with_ties - strict)
