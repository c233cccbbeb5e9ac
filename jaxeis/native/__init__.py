"""A small compiler from a jaxpr to machine code, called through `jax.ffi`. It knows nothing of ODEs.

`graph` flattens a jaxpr, and `emit` walks that with a rule for each primitive, building the `values` of a `function`.
`call` compiles it for this CPU and hands it to XLA. Whatever is not understood raises `Unsupported`.
"""

from jax.extend.core import JaxprEqn


class Unsupported(Exception):
    """The program, or this machine, has something that native code does not cover. The message names it."""

    equations: tuple[JaxprEqn, ...] = ()
    """The operation that it was found in, and then the calls around that."""
