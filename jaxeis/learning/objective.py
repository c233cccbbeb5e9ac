"""The error of a scheme on the training problems, through the solver."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from ..integrate.arguments import as_span
from ..integrate.control.even import Even
from ..integrate.drivers.scan import trajectory
from ..integrate.field import Field, as_state, trace_field
from ..integrate.span import Span
from ..integrate.steppers.equal import Equal
from ..integrate.steppers.tableau import Tableau
from ..integrate.system import System
from ..runtime.arrays import Array, Tree
from ..schemes.order import product, value_weights
from ..studies.problem import Problem
from ..studies.reference import formula, reference_for

Measure = Callable[[Array], Array]

# Below this, relative to the solution's size, errors are round-off and say nothing about the scheme.
_FLOOR = 3e-14
# Chebyshev points over the first two steps, which hold every first block.
_FIRST_POINTS = 1 - np.cos(np.pi * np.arange(24) / 23)

MEASURES: dict[str, Measure] = {
    "trajectory": lambda errors: jnp.sqrt((errors**2).mean() + 1e-300),
    "max": lambda errors: abs(errors).max(),
    "end": lambda errors: jnp.sqrt((errors[-1] ** 2).mean() + 1e-300),
}


class _Flat(NamedTuple):
    """A problem in double precision, on a real vector, with the time running from 0 to 1."""

    slope: Callable[[Array, Array], Array]
    solution: Callable[[Array], Array]
    y0: Array


def _flatten(problem: Problem) -> _Flat:
    y0 = jax.tree.map(lambda x: x.astype(jnp.promote_types(x.dtype, float)), as_state(problem.y0))
    span, _ = as_span(problem.t0, problem.t1)
    if span.length == 0:
        raise ValueError("A problem has t1 equal to t0, so there is no error to learn from. Give it a span.")
    field = trace_field(problem.f, y0, problem.args)
    if problem.exact is None:
        solution: Any = reference_for(field, y0, span, 0.0, 0)
    else:
        solution = formula(problem.exact, y0)

    def to_real(y: Tree) -> Tree:
        return jax.tree.map(lambda x: jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x, y)

    flat, unravel = ravel_pytree(to_real(y0))

    def slope(fraction: Array, vector: Array) -> Array:
        y = jax.tree.map(lambda like, x: jax.lax.complex(*x) if jnp.iscomplexobj(like) else x, y0, unravel(vector))
        return span.direction * span.length * ravel_pytree(to_real(field(span.time(fraction * span.length), y)))[0]

    values = jax.jit(jax.vmap(lambda x: ravel_pytree(to_real(solution(span.time(x * span.length))))[0]))
    return _Flat(slope, values, flat)


class Objective:
    """The mean of log10(error) over problems and step counts, each solve from an exact first block.

    The problems are joined into one system, so that one loop is compiled for each step count.
    """

    def __init__(self, problems: Sequence[Problem], steps: Sequence[int], measure: Measure) -> None:
        flats = [_flatten(problem) for problem in problems]
        self.edges = np.cumsum([flat.y0.size for flat in flats])[:-1].tolist()
        self.y0 = jnp.concatenate([flat.y0 for flat in flats])
        self.steps, self.measure = steps, measure

        def joined(fraction: Array, vector: Array, args: None) -> Array:
            return jnp.concatenate([flat.slope(fraction, y) for flat, y in zip(flats, jnp.split(vector, self.edges))])

        self.field: Field = trace_field(joined, self.y0, None)
        fractions = [np.append(_FIRST_POINTS, np.arange(2, count + 1)) / count for count in steps]
        values = np.concatenate([flat.solution(np.concatenate(fractions)) for flat in flats], axis=1)
        if not np.isfinite(values).all():
            raise ValueError("A problem's solution is not finite over its span. Check f, y0 and t1.")
        self.floors = [_FLOOR * abs(part).max() + 1e-300 for part in np.split(values, self.edges, axis=1)]
        self.values = np.split(values, np.cumsum([len(x) for x in fractions])[:-1])

    def __call__(self, tableau: Tableau) -> Array:
        logs = []
        for count, values in zip(self.steps, self.values):
            first, wanted = values[: len(_FIRST_POINTS)], values[len(_FIRST_POINTS) :]
            # The span begins so that the output entries fall on the times n / count, whatever c is.
            begin = (1 - tableau.lead) / count
            span, pace = Span(begin, 1.0, 1.0, 1 - begin), Even(count - 1, tableau.lead)
            given = self.y0 + product(value_weights(_FIRST_POINTS, 1 + tableau.offsets), first - self.y0)
            found = trajectory(System(self.field, self.y0, span, None, 0, Equal(tableau, given=given), pace))
            errors = jnp.split(found - wanted, self.edges, axis=1)
            logs += [jnp.log10(jnp.hypot(self.measure(part), floor)) for part, floor in zip(errors, self.floors)]
        return jnp.stack(logs).mean()
