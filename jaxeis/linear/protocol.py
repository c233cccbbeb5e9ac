"""What an implicit step needs of linear algebra: to set up `W = M - shift J`, and to solve with it."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax

from ..runtime.arrays import Array, Tree

Function = Callable[[Array], Array]


class Factors(NamedTuple):
    data: Tree
    sign: Array
    """That of the determinant, or 1 if it is not known."""


class LinearSolver(Protocol):
    """On one real vector. `W` need only be near the true matrix, so it has no derivative; a solve has one in `b`."""

    @property
    def costs(self) -> tuple[float, float]:
        """Of a Jacobian and of a factorization, each in evaluations of `f` with a solve."""

    @property
    def most_native(self) -> float:
        """The most unknowns on which it is faster as native code."""

    def jacobian(self, f: Function, t: Array, y: Array) -> Tree: ...

    def factorize(self, jacobian: Tree, shift: Array) -> Factors:
        """`shift` is a scalar, or has one number for each row. A singular matrix gives no finite solve."""

    def solve(self, factors: Factors, b: Array) -> Array: ...


def linear_in(b: Array, solve: Function, transposed: Function) -> Array:
    """`solve(b)`, where JAX could not transpose that by itself. It is constant, so no product is asked for."""
    return jax.lax.custom_linear_solve(lambda x: x, b, lambda _, b: solve(b), lambda _, b: transposed(b))
