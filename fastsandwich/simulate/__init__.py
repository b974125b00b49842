"""How often each confidence interval covers, on the paper's designs or on your own."""

from fastsandwich.report.coverage import plot_coverage as plot
from fastsandwich.simulate.designs import (
    Design,
    Sample,
    angrist_pischke,
    cameron_gelbach_miller,
    cragg,
)
from fastsandwich.simulate.sampled_design import coverage

__all__ = [
    "Design",
    "Sample",
    "angrist_pischke",
    "cameron_gelbach_miller",
    "coverage",
    "cragg",
    "plot",
]
