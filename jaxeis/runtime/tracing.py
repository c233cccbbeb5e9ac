"""Python functions traced once, and split into a program and the values that it closed over."""

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxprs_in_params

from .arrays import Array, Tree, is_traced


@dataclass(frozen=True, eq=False)
class Program:
    """A traced function. It holds no tracer, so it may outlive the transformation that made it.

    Two programs are equal when they make the same operations.
    """

    jaxpr: Jaxpr
    kept: tuple[Array | None, ...]
    """Constants that stay inside, with None for each one that is passed in."""
    out_tree: Any

    def __call__(self, captured: Sequence[Array], *args: Tree) -> Tree:
        passed = iter(captured)
        consts = [next(passed) if const is None else const for const in self.kept]
        return self.out_tree.unflatten(jax.core.eval_jaxpr(self.jaxpr, consts, *jax.tree.leaves(args)))

    @property
    def out_avals(self) -> list[Any]:
        return [var.aval for var in self.jaxpr.outvars]

    @cached_property
    def _structure(self) -> tuple[Hashable, bool]:
        opaque: list[Any] = []
        return (_key(self.jaxpr, opaque), _key(self.kept, opaque), self.out_tree), bool(opaque)

    @property
    def opaque(self) -> bool:
        """Whether it holds Python functions (callbacks, custom derivatives), which `==` cannot compare."""
        return self._structure[1]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._structure[0] == other._structure[0]

    def __hash__(self) -> int:
        return len(self.jaxpr.eqns)


def trace(
    function: Callable[..., Tree], *args: Tree, capture: Callable[[Array], bool] = is_traced
) -> tuple[Program, list[Array]]:
    """Trace `function(*args)`. Returns the program, and the constants that `capture` chose to pass in."""
    # A new lambda each time: JAX would otherwise reuse a trace of `function` with stale closure values.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
    kept = tuple(None if capture(const) else const for const in closed.consts)
    captured = [const for const, keep in zip(closed.consts, kept) if keep is None]
    return Program(closed.jaxpr, kept, jax.tree.structure(shapes)), captured


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Every equation, those inside loops and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _key(value: Any, opaque: list[Any]) -> Hashable:
    if isinstance(value, ClosedJaxpr):  # In newer JAX, this is the same class as Jaxpr.
        return _jaxpr_key(value.jaxpr, opaque), _key(tuple(value.consts), opaque)
    if isinstance(value, Jaxpr):
        return _jaxpr_key(value, opaque)
    if isinstance(value, tuple | list):
        return tuple(_key(item, opaque) for item in value)
    if isinstance(value, np.ndarray | np.generic | jax.Array | float | complex) and not is_traced(value):
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        return array.dtype, array.shape, array.tobytes()
    if callable(value) or hasattr(value, "call_wrapped") or not isinstance(value, Hashable):
        opaque.append(value)
        return type(value).__name__
    return value


def _jaxpr_key(jaxpr: Jaxpr, opaque: list[Any]) -> Hashable:
    numbers: dict[Any, int] = {}

    def atom(var: Any) -> Hashable:
        if isinstance(var, Literal):
            return _key(np.asarray(var.val), opaque), var.aval
        return numbers.setdefault(var, len(numbers)), var.aval

    def line(eqn: JaxprEqn) -> Hashable:
        params = tuple((name, _key(param, opaque)) for name, param in eqn.params.items())
        return eqn.primitive, params, tuple(map(atom, (*eqn.invars, *eqn.outvars)))

    head = tuple(map(atom, (*jaxpr.constvars, *jaxpr.invars)))
    return head, tuple(map(line, jaxpr.eqns)), tuple(map(atom, jaxpr.outvars))
