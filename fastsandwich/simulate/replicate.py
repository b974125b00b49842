"""Tables 1 to 4 of Imbens and Kolesár (2012), simulated afresh beside the printed figures."""

from typing import NamedTuple

from fastsandwich.errors import FastSandwichError
from fastsandwich.report.coverage import side_by_side
from fastsandwich.simulate.designs import Design, angrist_pischke, cameron_gelbach_miller, cragg
from fastsandwich.simulate.printed import printed_figures
from fastsandwich.simulate.sampled_design import coverage

# Replications, bootstrap replications, and draws in each.
_QUICK = (20_000, 4_000, 499)
_FULL = (1_000_000, 100_000, 10_000)
_SEED = 2012
_NUMERALS = ("I", "II", "III", "IV", "V")
_SIGMAS = (0.5, 0.85, 1.0, 1.18, 2.0)


class Table(NamedTuple):
    """One of the paper's tables."""

    title: str
    designs: dict[str, Design]
    caution: str = ""


TABLES = {
    1: Table(
        "Angrist-Pischke unbalanced design, n0 = 27, n1 = 3",
        {f"sigma0 = {sigma:g}": angrist_pischke(27, 3, sigma) for sigma in _SIGMAS},
        "The printed oracle rows are too wide: with sigma0 = 1 the oracle dof equals BM's.",
    ),
    2: Table(
        "Angrist-Pischke balanced design, n0 = n1 = 15",
        {f"sigma0 = {sigma:g}": angrist_pischke(15, 15, sigma) for sigma in _SIGMAS},
    ),
    3: Table(
        "Cragg design; gamma is (0.6, 0.3, 0) in I and II, and (0.3, 0.2, 0.1) in III and IV",
        {
            f"n = {n}, gamma2 = {gamma[2]:g}": cragg(n, gamma)
            for gamma in ((0.6, 0.3, 0.0), (0.3, 0.2, 0.1))
            for n in (25, 100)
        },
        "The printed Satterthwaite and oracle rows are wider than the paper's formulas give.",
    ),
    4: Table(
        "Cameron-Gelbach-Miller clustering design",
        {
            label: cameron_gelbach_miller(number)
            for number, label in enumerate(
                ("10 x 30", "5 x 30", "5 x 10, 5 x 50", "heteroskedastic", "x by cluster"), 1
            )
        },
        "The paper prints Designs I and III in each other's columns; here they follow its text.",
    ),
}


def replicate(table: int, full: bool = False) -> str:
    """Return one of the paper's tables as text, with the printed figures in brackets.

    `full` takes the paper's sizes: 1,000,000 replications, and 100,000 of 10,000 draws for the
    bootstrap rows.

    >>> replicate(2).splitlines()[0]
    'Table 2: Angrist-Pischke balanced design, n0 = n1 = 15'
    """
    if table not in TABLES:
        raise FastSandwichError(f"The paper's tables are 1, 2, 3 and 4; got {table!r}.")
    title, designs, caution = TABLES[table]
    reps, wild_reps, draws = _FULL if full else _QUICK
    results = {
        f"{numeral}: {label}": coverage(
            design, reps=reps, wild_reps=wild_reps, wild_draws=draws, seed=_SEED
        )
        for numeral, (label, design) in zip(_NUMERALS, designs.items(), strict=False)
    }
    error = max(result["mc_error"].max() for result in results.values())
    lines = [
        f"Table {table}: {title}",
        "",
        *side_by_side(results, printed_figures(table)),
        "",
        next(iter(results.values())).attrs["note"],
        f"The Monte Carlo error of a coverage is at most {error:.4f}. In brackets: as printed by "
        "Imbens and Kolesar (2012).",
        caution,
    ]
    return "\n".join(lines).rstrip()
