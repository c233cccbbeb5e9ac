"""A function with a second form, which takes its place under a `vmap` of many lanes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .arrays import Tree
from .routine import Arrays, Dims, chosen, closed_program, effects_of, merged, perturbed
from .tracing import Program

MANY = 512


@dataclass(frozen=True, eq=False, repr=False)
class _Forms:
    few: Program
    many: Callable[[Arrays], Arrays]
    """Traced only when it is needed."""
    lanes: int

    def __call__(self, args: Arrays) -> Arrays:
        return _either.bind(*args, forms=self, jaxpr=self.few.jaxpr)

    def run(self, args: Arrays) -> Arrays:
        return jax.tree.leaves(self.few([], list(args)))


def by_lanes(few: Callable[..., Tree], many: Callable[..., Tree], *args: Tree) -> Tree:
    """`few(*args)`, or `many(*args)` once it is mapped over `MANY` lanes. They must agree, to rounding.

    Both reach traced values through `args` alone. A derivative taken inside the map keeps to `few`.
    """
    leaves, structure = jax.tree.flatten(args)
    program = closed_program(lambda xs: few(*jax.tree.unflatten(structure, xs)), leaves)
    forms = _Forms(program, lambda xs: jax.tree.leaves(many(*jax.tree.unflatten(structure, xs))), 1)
    return program.out_tree.unflatten(forms(leaves))


def _run(*args: Any, forms: _Forms, jaxpr: Any) -> Arrays:
    return forms.run(args)


def _jvp(args: Arrays, tangents: Arrays, *, forms: _Forms, jaxpr: Any) -> tuple[Arrays, Arrays]:
    wrt = perturbed(args, tangents)
    return jax.jvp(lambda moving: forms.run(merged(args, wrt, moving)), (chosen(args, wrt),), (chosen(tangents, wrt),))


def _batch(args: Arrays, dims: Dims, *, forms: _Forms, jaxpr: Any) -> tuple[Arrays, Dims]:
    lanes = forms.lanes * next(x.shape[dim] for x, dim in zip(args, dims) if dim is not None)
    few, many = (jax.vmap(form, (list(dims),)) for form in (forms.run, forms.many))
    outputs = many(list(args)) if lanes >= MANY else _Forms(closed_program(few, args), many, lanes)(args)
    return outputs, [0] * len(outputs)


_either = Primitive("jaxeis_either")
_either.multiple_results = True
_either.def_impl(_run)
_either.def_effectful_abstract_eval(lambda *_, forms, jaxpr: (forms.few.out_avals, effects_of(jaxpr)))
ad.primitive_jvps[_either] = _jvp
batching.primitive_batchers[_either] = _batch
mlir.register_lowering(_either, mlir.lower_fun(_run))
