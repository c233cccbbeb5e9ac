"""The solution of a problem to round-off, at any time, where no formula for it is known."""

import operator
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from math import ceil, factorial

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev, polynomial

from ..integrate.output.solution import SolveWarning
from ..integrate.problem.arguments import rounding
from ..integrate.problem.field import Field, as_state, like_state
from ..integrate.problem.span import Span
from ..integrate.problem.status import OK
from ..integrate.solve import solve
from ..integrate.steps.block import shifted
from ..integrate.steps.starts import sweeping_start
from ..runtime.arrays import (
    Array,
    Flag,
    Scalar,
    Tree,
    add,
    detached,
    get,
    is_traced,
    magnitude,
    namespace,
    scale,
    select,
    subtract,
    take,
    unstack,
    zeros_like,
)
from ..runtime.sums import Stacked, product, row
from ..runtime.tracing import Traced, trace
from .fitting import max_norm
from .problem import Problem

_NODES = 11
_CHUNK = 32
_MOST_PANELS = 2**17
_TIGHTEST, _LOOSER = 1e-13, 30
"""Where the panels do not converge: the tolerance of an adaptive solve, and the factor to that of its check."""
_FAINTEST = 1e-6
"""Components below this size are solved to an absolute tolerance."""
_MARGIN = 10
"""An error is known if it is this many times the doubt in the reference."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Reference:
    """A polynomial on each of many equal panels."""

    t0: Array
    width: Array
    coefficients: Tree
    """Behind axes (panel, power), in the fraction of the panel that has passed."""
    doubt: Scalar = 0.0
    """A bound on its error at `t1`, or 0 if that is round-off."""

    def __call__(self, t: Array) -> Tree:
        panels = (t - self.t0) / self.width
        # A time on an edge belongs to the panel before it, so that what lies past t1 cannot affect t1.
        index = jnp.clip(jnp.ceil(panels - 1.001).astype(int), 0, len(jax.tree.leaves(self.coefficients)[0]) - 1)
        position = panels - index.astype(panels.dtype)
        terms = unstack(get(self.coefficients, index))
        return reduce(lambda total, term: add(term, scale(position, total)), terms[::-1])


Solved = Reference | Traced
"""A solution that can be called with any time."""


def formula(exact: Callable[[Array], Tree], y0: Tree, name: str = "exact") -> Traced:
    """A known solution `exact(t)`, traced. Like a `Reference`, it is a pytree that can be called."""
    try:
        return trace(lambda t: like_state(exact(t), y0, name), 0.0)
    except jax.errors.JAXTypeError:
        raise TypeError(f"{name} must be written with jax.numpy, as it is called with traced times.") from None


def _polynomial(y: Array, slopes: Array, width: Array) -> Array:
    """A panel's coefficients, lowest power first. Through Newton's differences, which lose nothing to rounding."""
    last = _NODES - 1
    basis = np.zeros((last + 1, last + 2))
    for k in range(last + 1):
        basis[k, : k + 2] = polynomial.polyint(polynomial.polyfromroots(np.arange(k) / last)) * last**k / factorial(k)
    differences = jnp.stack([jnp.diff(slopes[: k + 1], k, axis=0)[0] for k in range(last + 1)])
    return jnp.concatenate([y[None], scale(width, product(basis[:, 1:].T, Stacked(differences)).tree)])


@partial(jax.jit, static_argnames="count")
def _panels(field: Field, state: tuple[Tree, Tree], span: Span, width: Array, first: Array, count: int) -> Tree:
    method, dt = sweeping_start(_NODES - 1, _NODES), span.direction * width

    def panel(state: tuple[Tree, Tree], index: Array) -> Tree:
        y, lost = state

        def slope(fraction: Array, y: Tree) -> Tree:
            distance, inside = (index + fraction) * width, (index + 0.5) * width < span.length
            return field(jnp.where(inside, span.inside(distance), span.time(distance)), y)

        slopes = method.slopes(slope, y, dt)
        return shifted(y, add(lost, row(method.increments(slopes, dt, np.ones(1)), 0))), (y, slopes.tree)

    state, panels = jax.lax.scan(panel, state, first + jnp.arange(count, dtype=float))
    return state, jax.tree.map(jax.vmap(partial(_polynomial, width=dt)), *panels)


def reference_for(problem: Problem, field: Field, span: Span, beyond: Scalar, steps: int, stiff: bool) -> Reference:
    """The solution over the span, and the fraction `beyond` of it past `t1`, to judge solves of up to so many `steps`.

    Panels of a one-step method are split until that changes nothing. Under a transformation, values cannot decide that,
    and they are split once. If they still change, an adaptive solve takes their place, which may be `stiff`.
    """
    y0 = as_state(problem.y0)

    def tabulate(panels: int, chunk: int | None) -> Reference:
        state, width, parts, count = (y0, zeros_like(y0)), span.length / panels, [], ceil(panels * (1 + beyond))
        for first in range(0, count, chunk or count):
            state, part = _panels(field, state, span, width, float(first), chunk or count)
            parts.append(part)
        return Reference(span.t0, span.direction * width, jax.tree.map(lambda *x: namespace(x).concatenate(x), *parts))

    if is_traced(field, y0, span, jnp.zeros(()) + 0):  # The last is traced inside any jit.
        panels = max(-(-steps // 2), _CHUNK)
        fine = tabulate(4 * panels, None)
        agree = jnp.asarray(_agree(detached(tabulate(panels, None)), detached(fine), panels))
        return select(agree, fine, _adaptive(problem, span, 4 * panels, beyond, stiff, ~agree))
    panels, coarse = _CHUNK, tabulate(_CHUNK, _CHUNK)
    while panels < _MOST_PANELS:
        if _agree(coarse, fine := tabulate(4 * panels, _CHUNK), panels):
            return fine
        panels, coarse = 4 * panels, fine
    return _adaptive(problem, span, max(2 * steps, 4 * _CHUNK), beyond, stiff, np.True_)


def _agree(coarse: Reference, fine: Reference, panels: int) -> Flag:
    """Whether `fine` is at round-off: with a quarter of the step, its error is a millionth of the difference."""

    def close(coarse: Array, fine: Array) -> Flag:
        bound = np.finfo(fine.dtype).eps ** 0.65 * magnitude(fine).max(initial=0)
        return (magnitude(coarse - fine) <= bound).all() & (bound < np.inf)

    with np.errstate(invalid="ignore", over="ignore"):
        ends = (
            jax.tree.map(lambda x, n=n: x[n - 1 : n * panels : n].sum(1), each.coefficients)
            for each, n in ((coarse, 1), (fine, 4))
        )
        return reduce(operator.and_, jax.tree.leaves(jax.tree.map(close, *ends)))


def _adaptive(problem: Problem, span: Span, panels: int, beyond: Scalar, stiff: bool, wanted: Flag) -> Reference:
    """The panels from a tight solve, which a looser one checks. Unless they are `wanted`, neither takes a step."""
    count, points = ceil(panels * (1 + beyond)), (1 + chebyshev.chebpts2(_NODES + 1)) / 2
    shares = (np.arange(count)[:, None] + points).ravel() / panels
    times = span.time(jnp.where(wanted, span.length, 0) * shares)
    y0, width = as_state(problem.y0), span.length / panels

    def tabulated(rtol: Array) -> Tree:
        given = {"args": problem.args, "ts": times, "stiff": stiff, "max_dt": 2 * width, "max_steps": count + 2**17}
        return solve(problem.f, y0, span.t0, times[-1], rtol=rtol, atol=_FAINTEST * rtol, **given).ys

    def series(values: Array) -> Array:
        """In powers, by way of Chebyshev's basis, whose small terms lose nothing to rounding."""
        terms = product(np.linalg.inv(chebyshev.chebvander(2 * points - 1, _NODES)), Stacked(values - values[0]))
        return product(_to_powers(), terms).tree.at[0].add(values[0])

    rtol = max(_TIGHTEST, _LOOSER * rounding(y0))
    tight, loose = unstack(jax.lax.map(tabulated, jnp.array([rtol, _LOOSER * rtol])))
    doubt = max_norm(take(subtract(tight, loose), panels * len(points) - 1))
    coefficients = jax.tree.map(lambda x: jax.vmap(series)(x.reshape(count, len(points), *x.shape[1:])), tight)
    return Reference(span.t0, span.direction * width, coefficients, jax.lax.stop_gradient(doubt))


def is_known(error: Array, solution: Solved) -> Array:
    """Whether this `solution` is accurate enough to measure such an error at `t1`."""
    return error >= _MARGIN * (solution.doubt if isinstance(solution, Reference) else 0)


def warn_if_unknown(error: Array, status: Array) -> None:
    if not is_traced(error) and np.any(np.isnan(np.asarray(error)) & (status == OK)):
        warnings.warn(
            "The reference solution is not accurate enough to measure some of the errors, so they are NaN. The problem "
            "may be chaotic or singular, or too stiff for an explicit scheme: pass exact, or shorten the span.",
            SolveWarning,
            stacklevel=3,
        )


def _to_powers() -> np.ndarray:
    """[j, k]: the factor of x^j in Chebyshev's k-th polynomial on [0, 1]."""
    columns = (Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef for k in range(_NODES + 1))
    return np.array([np.pad(x, (0, _NODES + 1 - len(x))) for x in columns]).T
