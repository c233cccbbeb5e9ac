"""An identity function after which XLA stores a value, in place of computing it again for each use.

On CPU, XLA copies cheap operations (it counts `sin` among them) into every consumer, so a slope would
be computed once for each sum that it enters. `optimization_barrier` does not stop that. But XLA never
copies a division, so there a value is divided by a one that cannot be folded away.
"""

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from .arrays import Array, Tree

_pin = Primitive("jaxeis_pin")


def pin(tree: Tree) -> Tree:
    """`tree`, stored. So are its tangents and cotangents."""
    return jax.tree.map(lambda x: x if jnp.iscomplexobj(x) else _pin.bind(jnp.asarray(x)), tree)


def _divided_by_one(x: Array) -> Array:
    return x / jax.lax.select(x == x, jnp.ones_like(x), x)


_pin.def_impl(lambda x: x)
_pin.def_abstract_eval(lambda x: x)
ad.deflinear2(_pin, lambda cotangent, _: [cotangent if isinstance(cotangent, ad.Zero) else _pin.bind(cotangent)])
batching.defvectorized(_pin)
mlir.register_lowering(_pin, lambda context, x: [x])
mlir.register_lowering(_pin, mlir.lower_fun(_divided_by_one, multiple_results=False), platform="cpu")
