"""Steinebach's Rodas5P (BIT 63, 2023, article 27): order 5 in 8 stages, for stiff systems and those of index 1.

With `k` in units of a slope, stage i solves

    (M - γ dt J) k_i = γ (f(t + c_i dt, y + dt Σ_j A_ij k_j) + dt d_i ∂f/∂t + M Σ_j C_ij k_j).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Polynomial

from ...runtime import mesh
from ...runtime.arrays import Array, cast, pin, put, repeated
from . import linear
from .sums import Stacked, weighted_sum

GAMMA = 0.21193756319429014
STAGES = 8
# fmt: off
_TIMES = [0.0, 0.6358126895828704, 0.4095798393397535, 0.9769306725060716, 0.4288403609558664, 1.0, 1.0, 1.0]
_DRIFTS = [0.21193756319429014, -0.42387512638858027, -0.3384627126235924, 1.8046452872882734,
           2.325825639765069, 0.0, 0.0, 0.0]
_A = [
    [3.0],
    [2.849394379747939, 0.45842242204463923],
    [-6.954028509809101, 2.489845061869568, -10.358996098473584],
    [2.8029986275628964, 0.5072464736228206, -0.3988312541770524, -0.04721187230404641],
    [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946],
    [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946,
     1.0],
    [-7.502846399306121, 2.561846144803919, -11.627539656261098, -0.18268767659942256, 0.030198172008377946,
     1.0, 1.0],
]
_C = [
    [-14.155112264123755],
    [-17.97296035885952, -2.859693295451294],
    [147.12150275711716, -1.41221402718213, 71.68940251302358],
    [165.43517024871676, -0.4592823456491126, 42.90938336958603, -5.961986721573306],
    [24.854864614690072, -3.0009227002832186, 47.4931110020768, 5.5814197821558125, -0.6610691825249471],
    [30.91273214028599, -3.1208243349937974, 77.79954646070892, 34.28646028294783, -19.097331116725623,
     -28.087943162872662],
    [37.80277123390563, -3.2571969029072276, 112.26918849496327, 66.9347231244047, -40.06618937091002,
     -54.66780262877968, -9.48861652309627],
]
_H = [
    [25.948786856663858, -2.5579724845846235, 10.433815404888879, -2.3679251022685204, 0.524948541321073,
     1.1241088310450404, 0.4272876194431874, -0.17202221070155493],
    [-9.91568850695171, -0.9689944594115154, 3.0438037242978453, -24.495224566215796, 20.176138334709044,
     15.98066361424651, -6.789040303419874, -6.710236069923372],
    [11.419903575922262, 2.8879645146136994, 72.92137995996029, 80.12511834622643, -52.072871366152654,
     -59.78993625266729, -0.15582684282751913, 4.883087185713722],
]
# fmt: on


_CHECKED = 0.15
"""The fraction of a step near which its interpolant is worst."""


def _interpolant() -> tuple[list[Polynomial], np.ndarray]:
    """Polynomials in the fraction of the step that has passed, and for each the weights of the stages."""
    x = Polynomial([0, 1])
    return [x, *(x ** (r + 1) * (1 - x) for r in range(len(_H)))], np.vstack([[*_A[-1], 1], _H])


def _tables(checked: bool) -> tuple[np.ndarray, ...]:
    """A step that is `checked` has one more stage: Newton's correction to its interpolant."""
    basis, weights = _interpolant()
    value, slope = ([p.deriv(k)(_CHECKED) for p in basis] @ weights for k in (0, 1))
    count = STAGES + checked
    A, C = (np.array([np.pad(row, (0, 9 - len(row))) for row in [[], *rows]]) for rows in ([*_A, value], [*_C, -slope]))
    tables = (
        np.arange(9, dtype=np.uint32),
        np.append(_TIMES, _CHECKED),
        np.append(_DRIFTS, 0),
        A[:, :count],
        C[:, :count],
    )
    return tuple(x[:count] for x in tables)


def weights(terms: int, checked: bool = False) -> np.ndarray:
    """From the stages to: `terms` powers of the slope about the step's end, the mean slope, and the errors'."""
    basis, weights = _interpolant()
    powers = np.array([np.pad(p(Polynomial([1, 1])).deriv().coef, (0, terms - p.degree())) for p in basis]).T @ weights
    return np.vstack(
        [np.pad([*powers, weights[0]], [(0, 0), (0, int(checked))]), np.eye(STAGES + checked)[STAGES - 1 :]]
    )


def drift(slope: Callable[[Array, Array], Array], y: Array, dt: Array, forward: bool) -> Array:
    """`dt ∂f/∂t`, for a `slope` that takes the time in steps."""
    zero, one = jnp.zeros_like(dt), jnp.ones_like(dt)
    if forward:
        found = jax.jvp(lambda steps: slope(steps, y), (zero,), (one,))[1]
    else:
        found = cast(jax.vmap(jax.vjp(lambda steps: slope(steps, y), zero)[1])(linear.identity(y) + 0 * y)[0], y)
    return jnp.where(jnp.isfinite(found), found, 0)


def stages(
    slope: Callable[[Array, Array], Array],
    solve: Callable[[Array], Array],
    mass: Array | None,
    y: Array,
    dt: Array,
    drift: Array,
    checked: bool = False,
) -> Stacked:
    """`solve` applies the inverse of `M - γ dt J`."""

    def visit(found: Array, stage: tuple[Array, ...]) -> tuple[Array, None]:
        i, time, share, A, C = stage
        new = slope(time, pin(y + cast(dt, y) * weighted_sum(A, Stacked(found))))
        earlier = weighted_sum(C, Stacked(found))
        earlier = earlier if mass is None else linear.times(mass, pin(earlier))
        return put(found, i, solve(pin(GAMMA * (new + cast(share, y) * drift + earlier)))), None

    return Stacked(mesh.scan(visit, repeated(jnp.zeros_like(y), STAGES + checked), _tables(checked))[0])
