"""From a jaxpr for one lane to a function that JAX can call, for one lane or for many."""

import ctypes
from collections.abc import Callable, Sequence
from hashlib import sha256
from math import prod

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from . import graph, handler
from .arrays import Arrays, Formula, Read, in_order
from .elementwise import minimum
from .emit import Emitter
from .flatten import Flattener, joined, variables
from .function import Function
from .graph import Body, Node
from .storage import Scratch, Storage
from .target import host
from .values import INDEX, Value

_registered: set[str] = set()


def compiled(
    jaxpr: ClosedJaxpr, lanes: int | None = None, batched: Sequence[bool] = ()
) -> Callable[..., list[jax.Array]]:
    """With `lanes`, the arguments that are `batched` and all the results have a leading axis of that length."""
    flattener, arguments = Flattener(), [variables(aval) for aval in jaxpr.in_avals]
    own = {node for parts, flag in zip(arguments, batched) for node in parts if flag}
    for node in own:
        node.varying = lanes != 1
    results = flattener.call(jaxpr, arguments)
    program = Body(flattener.body.statements, joined(results))
    nodes = graph.prepare(program)
    inputs = [node for node in joined(arguments) if node.live]
    name = _register(program, inputs, lanes or 1, max([4, *(x.dtype.itemsize for x in nodes if x.dtype.kind == "f")]))
    kinds = [jax.ShapeDtypeStruct((lanes,) * (lanes is not None) + x.shape, x.dtype) for x in program.results]

    def call(*given: jax.Array) -> list[jax.Array]:
        parts = [part for x in given for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
        found = iter(jax.ffi.ffi_call(name, kinds)(*(x for x, node in zip(parts, joined(arguments)) if node.live)))
        return [jax.lax.complex(next(found), next(found)) if len(x) == 2 else next(found) for x in results]

    return call


def _register(program: Body, inputs: list[Node], lanes: int, itemsize: int) -> str:
    """The name follows from the code, so a program from JAX's persistent cache finds the right one."""
    target = host()
    width = target.vector_bytes // itemsize
    text, scratch_bytes = _kernel(program, inputs, lanes, width)
    name = "jaxeis_" + sha256(f"{target.description} {lanes} {text}".encode()).hexdigest()[:32]
    kernel = "ptrtoint (void (i64, i64, i64)* @kernel to i64)"
    text += handler.handler(name, kernel, scratch_bytes, -(-lanes // width))
    target.address(handler.DISPATCH, handler.dispatcher())
    address = target.address(name, text)
    if name not in _registered:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address)), platform="cpu")
        _registered.add(name)
    return name


def _kernel(program: Body, inputs: list[Node], lanes: int, width: int) -> tuple[str, int]:
    """The function for one vector of lanes, and the scratch bytes that it needs."""
    function = Function()

    def pointer(address: Value, kind: str = "i8") -> Value:
        return function.pure(f"inttoptr i64 {{0}} to {kind}*", INDEX, 1, (address,))

    listed, starts = function.argument("%buffers"), []
    for i in range(len(inputs) + len(program.results)):
        starts.append(pointer(function.pure("load i64, i64* {0}", INDEX, 1, (pointer(listed + 8 * i, "i64"),))))
    arrays = Arrays(Scratch(function, pointer(function.argument("%scratch"))), width, lanes > 1)
    # The last vector repeats the last lane, so it reads and writes nothing beyond the buffers.
    lane = function.argument("%vector") * width + function.constant(np.arange(width), INDEX, width)
    lane = minimum(lane, function.index(lanes - 1))

    def buffer(node: Node, start: Value, has_lanes: bool, writable: bool) -> Read:
        storage = Storage(start, node.dtype, prod(node.shape), writable=writable)
        return Read(storage, in_order(node.shape), lane * storage.size) if has_lanes else Read(storage, None)

    given = []
    for node, start in zip(inputs, starts):
        source = buffer(node, start, node.varying, writable=False)
        x = arrays.settled(Formula.of(source.storage, node.shape, *source[1:]))
        given.append(Formula.of(arrays.stored(x), node.shape) if isinstance(x, Formula) else x)
    placed = set()
    for node, x, start in zip(program.results, Emitter(arrays).run(program, inputs, given), starts[len(inputs) :]):
        storage = x.whole if isinstance(x, Formula) and lanes == 1 else None
        if storage and arrays.scratch.owns(storage) and storage not in placed:  # It can live in the result all along.
            storage.start.template, storage.start.operands = "getelementptr i8, i8* {0}, i64 0", (start,)
            placed.add(storage)
        else:
            arrays.write(buffer(node, start, lanes > 1, writable=True), x)
    return _module(function), arrays.scratch.bytes


def _module(function: Function) -> str:
    """The constants come as an argument, so that one register reaches them all."""
    body, data = function.text(), "\\" + (function.constants + bytes(64)).hex("\\")
    kind = f"[{len(function.constants) + 64} x i8]"
    return (
        "\n".join(function.globals.values())
        + f"""
@constants = private constant {kind} c"{data}", align 64
define private void @body(i64 %buffers, i64 %scratch, i64 %vector, i8* %constants) noinline nounwind {{
{body}
ret void
}}
define private void @kernel(i64 %buffers, i64 %scratch, i64 %vector) nounwind {{
  call void @body(i64 %buffers, i64 %scratch, i64 %vector, i8* bitcast ({kind}* @constants to i8*))
  ret void
}}
"""
    )
