"""The training problems as one real system, so that one loop is compiled for them all."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..integrate.problem.arguments import as_span
from ..integrate.problem.field import as_state, trace_field
from ..integrate.problem.flat import Flat
from ..runtime.arrays import Array, Tree, is_inexact, namespace
from ..studies.problem import Problem
from ..studies.reference import Solved, formula, is_known, reference_for

# Below this, relative to the solution's size, errors are round-off and say nothing about the scheme.
FLOOR = 3e-14
_COARSEST = 1e-6
"""A reference must be able to measure errors of this share of the solution."""


class FlatProblem(NamedTuple):
    """A problem in double precision, on a real vector, with the time running from 0 to 1."""

    slope: Callable[[Array, Array], Array]
    solution: Callable[[Array], Array]
    y0: Array


def _in_double_precision(leaf: Tree) -> Tree:
    """A problem that was written with float64 off holds float32 arrays."""
    is_float = isinstance(leaf, jax.Array | np.ndarray) and is_inexact(leaf)
    return leaf.astype(jnp.promote_types(leaf.dtype, np.float64)) if is_float else leaf


def flatten(problem: Problem) -> FlatProblem:
    y0, args = jax.tree.map(_in_double_precision, (as_state(problem.y0), problem.args))
    span, _ = as_span(problem.t0, problem.t1)
    if span.length == 0:
        raise ValueError("A problem has t1 equal to t0, so there is no error to learn from. Give it a span.")
    field, flat = trace_field(problem.f, y0, args), Flat.like(y0)

    def slope(fraction: Array, vector: Array) -> Array:
        y = flat.unpack([jnp.asarray(vector)])
        return span.direction * span.length * flat.pack(field(span.time(fraction * span.length), y))[0]

    def values(fractions: Array) -> Array:
        if problem.exact is None:
            solution: Solved = reference_for(
                replace(problem, y0=y0, args=args), field, span, 0.0, len(fractions), False
            )
        else:
            solution = formula(problem.exact, y0)
        found = jax.jit(jax.vmap(lambda x: flat.pack(solution(span.time(x * span.length)))[0]))(fractions)
        if np.isfinite(found).all() and not is_known(_COARSEST * abs(found).max(), solution):
            raise ValueError("A problem's solution cannot be computed accurately. Give it exact, or a shorter span.")
        return found

    return FlatProblem(slope, values, flat.pack(y0)[0])


class Joined:
    def __init__(self, problems: Sequence[Problem]) -> None:
        self.parts = [flatten(problem) for problem in problems]
        self.sizes = np.array([part.y0.size for part in self.parts])
        self.y0 = jnp.concatenate([part.y0 for part in self.parts])

    def split(self, values: Array, axis: int = 0) -> list[Array]:
        """Each problem's unknowns."""
        return namespace(values).split(values, np.cumsum(self.sizes)[:-1].tolist(), axis)

    def slope(self, fraction: Array, vector: Array) -> Array:
        return jnp.concatenate([part.slope(fraction, y) for part, y in zip(self.parts, self.split(vector))])

    def solution(self, fractions: np.ndarray) -> np.ndarray:
        values = np.concatenate([part.solution(fractions) for part in self.parts], axis=1)
        if not np.isfinite(values).all():
            raise ValueError("A problem's solution is not finite over its span. Check f, y0 and t1.")
        return values

    def floors(self, solution: np.ndarray) -> np.ndarray:
        """Each problem's round-off."""
        return np.array([FLOOR * np.abs(part).max() + 1e-300 for part in self.split(solution, axis=1)])
