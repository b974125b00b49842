"""Each replication's degrees of freedom, and the t quantile that goes with them.

The sums behind them run in one kernel over a batch of small designs. Those of a fit take a call
for each design, which would cost a hundred times the replication.
"""

from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev

from fastsandwich.arrays import Matrix, Vector
from fastsandwich.distribution.error_models import variance_components
from fastsandwich.distribution.rules import counted_dof
from fastsandwich.distribution.student import quantile
from fastsandwich.distribution.traces import CANCELS_ABOVE, Traces
from fastsandwich.kernels.replicate import squared_scores, traces_each
from fastsandwich.simulate.batch import Geometry, plain
from fastsandwich.simulate.methods import Method
from fastsandwich.variance.sandwich import inverse_power

Omega = tuple[Matrix, Vector]  # diag(variance) + z_s z_s'


def _traces(g: Geometry, method: Method, variance: Matrix, z: Vector) -> Matrix:
    """Return tr(T) and tr(T²), in units that keep their squares within range."""
    out = np.empty((2, max(len(g.q), len(variance))))
    a = g.row_weights[method.vcov] / np.abs(g.influence).max()
    traces_each(g.q, a, plain(variance), plain(z), g.starts, CANCELS_ABOVE, out)
    return out


def _ratio(g: Geometry, method: Method, variance: Matrix, z: Vector) -> Vector:
    size = variance.max() + z.max() ** 2
    return Traces(*_traces(g, method, variance / size, z / np.sqrt(size))).dof()


def _mixture(g: Geometry, method: Method, one: Omega, two: Omega, x: Vector, y: Vector) -> Vector:
    """Return K for Ω = x one + y two. tr(T²) is quadratic in (x, y), so three values fix it."""
    if method not in g.forms:
        both = (one[0] + two[0], one[1] + two[1])
        g.forms[method] = np.vstack([_traces(g, method, *omega) for omega in (one, two, both)])
    t1, s1, t2, s2, _, s12 = g.forms[method]
    size = np.abs(x) + np.abs(y)
    x, y = x / size, y / size
    return Traces(x * t1 + y * t2, x * x * s1 + x * y * (s12 - s1 - s2) + y * y * s2).dof()


def _random_effects(g: Geometry, method: Method, u: Matrix) -> Vector:
    root, totals = np.sqrt(g.working), np.empty(len(u))
    squares = np.einsum("ri,ri,i->r", u, u, 1 / g.working)
    squared_scores(1 / root[None], u, g.starts, totals)
    pairs = np.square(np.diff(g.starts)).sum() - len(root)
    sigma2, rho = variance_components(squares, totals, pairs, len(root))
    own, shared = (g.working[None], 0 * root), (0 * root[None], root)
    return _mixture(g, method, own, shared, sigma2, rho)


def _welch(g: Geometry, method: Method, u: Matrix) -> Vector:
    assert g.arms is not None
    arms, variances = (plain(g.arms), plain(~g.arms)), np.empty((2, len(u)))
    for arm, variance in zip(arms, variances, strict=True):
        squared_scores(arm, u, g.starts, variance)
        variance /= arm.sum(axis=1) - 1
    return _mixture(g, method, (arms[0], 0 * g.z), (arms[1], 0 * g.z), *variances)


def replicated_dof(g: Geometry, method: Method, u: Matrix) -> Vector:
    """Return the method's dof for each row of residuals, or the one that they all share."""
    rule = method.dof
    if (count := counted_dof(rule, g.df_resid, len(g.starts) - 1)) is not None:
        return np.array([count])
    if method in g.dofs:
        return g.dofs[method]
    if rule == "oracle":
        assert g.variance is not None
        return _ratio(g, method, g.variance, g.z)
    if rule == "Welch":
        return _welch(g, method, u)
    if rule == "Satterthwaite":
        gap = 1 - np.einsum("rji,rji->ri", g.q, g.q)
        return _ratio(g, method, u * u * inverse_power(gap, 1.0), 0 * g.z)
    if rule == "IK" and g.clustered:
        return _random_effects(g, method, u)
    return _ratio(g, method, g.working[None], 0 * g.z)


@lru_cache(maxsize=8)
def _log_quantile(p: float) -> Chebyshev:
    return Chebyshev.interpolate(lambda x: np.log(quantile(1 / x, p)), 32, domain=(0, 1))


def critical_values(dof: Vector, level: float) -> Vector:
    """Return the two-sided t quantiles.

    An exact quantile costs more than a small replication. Its logarithm is smooth in 1/dof, so
    from one dof up a polynomial stands in for it.
    """
    p = (1 + level) / 2
    if len(dof) == 1:
        return quantile(dof, p)
    values, few = np.exp(_log_quantile(p)(1 / np.maximum(dof, 1))), dof < 1
    values[few] = quantile(dof[few], p)
    return np.asarray(values)
