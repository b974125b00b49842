"""What a simulation costs, and the check of that against the limits."""

from collections.abc import Sequence
from typing import NamedTuple

from fastsandwich import limits
from fastsandwich.simulate.methods import WILD, Method
from fastsandwich.simulate.plan import Plan
from fastsandwich.wild.draws import enumerable

# The fewest replications that a default run takes. They give a coverage to about a point.
FEWEST_REPS = 400
_ONE_BOOTSTRAP = "The bootstrap of one replication"


class Size(NamedTuple):
    """The dimensions of one replication."""

    rows: int
    columns: int  # the response included
    links: int  # absorbed levels that some methods need as further columns
    clusters: int | None
    traced: tuple[str, ...]  # the rules whose traces are taken from the rows, with the links


def method_cost(size: Size, method: Method, wild_draws: int) -> float:
    """Return roughly the multiplications that the method adds to a replication."""
    n, k = size.rows, size.columns - 1 + size.links
    if method.dof in WILD:
        per_draw = k * (size.clusters or n) / 2 + k * k + 20
        return 4 * n * k + wild_draws * per_draw * (1 if method.dof == "wild" else 3)
    if method.dof == "Satterthwaite":
        return n * (4 * k * k + 40 * k)
    if method.dof in size.traced:
        # The traces are taken once, and shared among the replications.
        return n * k * (2 + 6 * k / FEWEST_REPS)
    return 4 * n


def replication_cost(size: Size, methods: Sequence[Method], wild_draws: int) -> float:
    """Return roughly the multiplications of drawing and fitting a sample, and of the methods."""
    fit = size.rows * (30 + 2 * size.columns)
    return fit + sum(method_cost(size, method, wild_draws) for method in methods)


def check_draws(size: Size, wild_draws: int) -> int:
    """Return how many draws the bootstrap of a replication takes, or raise."""
    groups = size.clusters or size.rows
    draws = 2**groups if enumerable(groups, wild_draws) else wild_draws
    limits.DRAWS.check(draws, _ONE_BOOTSTRAP, "Lower wild_draws.")
    return draws


def check_limits(size: Size, methods: Sequence[Method], plan: Plan) -> None:
    """Raise if the simulation is beyond a limit."""
    draws = check_draws(size, plan.wild_draws)
    if analytic := [method for method in methods if method.dof not in WILD]:
        _check_replications(size, analytic, plan.reps, draws, "reps")
    if wild := [method for method in methods if method.dof in WILD]:
        # A draw keeps two series of 2k forms and about 16 scores, and its curve.
        per_draw = 4 * (size.columns + size.links) + 48
        limits.RESAMPLING_NUMBERS.check(draws * per_draw, _ONE_BOOTSTRAP, "Lower wild_draws.")
        _check_replications(size, wild, plan.wild_reps, draws, "wild_reps")


def _check_replications(
    size: Size, methods: Sequence[Method], reps: int, draws: int, keyword: str
) -> None:
    subject, cure = "The simulation", f"Lower {keyword}, or pass fewer methods."
    limits.DRAWS.check(reps, subject, f"Lower {keyword}.")
    limits.WORKING_NUMBERS.check(reps * len(methods), subject, cure)
    limits.OPERATIONS.check(reps * replication_cost(size, methods, draws), subject, cure)
