"""Settings that make small data take each of the routes that large data do."""

from fastsandwich import groups, solver
from fastsandwich.distribution import cluster_sums
from fastsandwich.estimation.effects import basis, solvers
from fastsandwich.variance import clusters
from fastsandwich.variance.clusters import by_levels, by_rows, weak

NO_GRAMS = [(clusters, "GRAM_SHARE", 0), (clusters, "FEW_GRAM_NUMBERS", 0)]
SPARSE_TABLES = [(groups, "DENSE_TABLE_SHARE", 0), (groups, "SMALL_TABLE", 0)]
ITERATIVE = [(solvers, "MOST_DIRECT_LEVELS", 0), *SPARSE_TABLES]

ROUTES = {
    "compressed rows": [(solver, "LEAST_ROWS", 0), (solver, "LEAST_SHRINKING", 0.1)],
    "blocks in full, sums by Grams": [
        *NO_GRAMS,
        (by_rows, "FULL_ROWS", 1000),
        (cluster_sums, "MOST_DIRECT_CLUSTERS", 0),
        (basis, "ACCURATE_WHITENER", 0),
    ],
    "Lanczos, conjugate gradients": [
        *NO_GRAMS,
        *ITERATIVE,
        (by_rows, "FULL_ROWS", 0),
        (by_rows, "FULL_ROWS_PER_VECTOR", 0),
        (weak, "MOST_DECOMPOSED_ROWS", 0),
    ],
    "many blocks, graph preconditioner": [
        *ITERATIVE,
        (solvers, "DIAGONAL_STEPS", 1),
        (groups, "BLOCK_NUMBERS", 60),
        (cluster_sums, "MOST_DIRECT_CLUSTERS", 0),
    ],
    "nested levels, blocks decomposed": [
        (clusters, "LEAST_ROWS_PER_REDUCED", 0),
        (by_levels, "LEVELS_TOGETHER", 1),
        (by_rows, "MOST_STACKED_ROWS", 0),
        (groups, "BLOCK_NUMBERS", 200),
    ],
}


def force(route, monkeypatch):
    for module, name, value in ROUTES[route]:
        monkeypatch.setattr(module, name, value)
