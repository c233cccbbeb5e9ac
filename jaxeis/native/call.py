"""From a jaxpr for one lane to a function that JAX can call, for one lane or for many."""

import ctypes
import os
import sys
from collections.abc import Callable, Sequence
from hashlib import sha256
from math import prod
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr

from . import graph, handler
from .arrays import Arrays, Formula, Read, in_order
from .elementwise import RULES, minimum
from .emit import Emitter
from .flatten import Flattener, joined, variables
from .function import Function
from .graph import Body, Node
from .storage import Scratch, Storage
from .target import host
from .values import INDEX, Value

_MOST_LANES_ALONE = 128
"""Up to so many lanes, a program that says when its work is long gets other threads only then."""

_registered: set[str] = set()


class _Lanes(NamedTuple):
    """How a kernel finds its lanes. Each call of it takes one vector of them, or one lane if they run `apart`."""

    shape: tuple[int, ...]
    axes: dict[Node, Sequence[bool]]
    """For each input: the axes of lanes that it has."""
    apart: bool
    registers: int
    threaded: bool


def compiled(
    jaxpr: ClosedJaxpr,
    lanes: int | None = None,
    batched: Sequence[bool] = (),
    registers: int = 1,
    threaded: bool = True,
) -> Callable[..., list[jax.Array]]:
    """With `lanes`, the arguments that are `batched` and all the results have a leading axis of that length.

    Work that is the same in all lanes is done once for each vector of them. A vector spans up to so many
    `registers`. Unless it is `threaded`, the calling thread does it all.
    """
    if lanes is None:
        return lane_by_lane(jaxpr, (), [()] * len(jaxpr.in_avals))
    return _compiled(
        jaxpr, (lanes,), [[flag] for flag in batched], apart=lanes == 1, registers=registers, threaded=threaded
    )


def lane_by_lane(
    jaxpr: ClosedJaxpr, shape: tuple[int, ...], axes: Sequence[Sequence[bool]]
) -> Callable[..., list[jax.Array]]:
    """For lanes of this `shape`, of whose `axes` each argument has some. The results have them all, as one axis."""
    return _compiled(jaxpr, shape, axes, apart=True)


def _compiled(
    jaxpr: ClosedJaxpr,
    shape: tuple[int, ...],
    axes: Sequence[Sequence[bool]],
    apart: bool,
    registers: int = 1,
    threaded: bool = True,
) -> Callable[..., list[jax.Array]]:
    flattener, arguments = Flattener(), [variables(aval) for aval in jaxpr.in_avals]
    lanes = _Lanes(
        shape, {node: own for parts, own in zip(arguments, axes) for node in parts}, apart, registers, threaded
    )
    for node, own in lanes.axes.items():
        node.varying = any(own) and not apart
    results = flattener.call(jaxpr, arguments)
    program = Body(flattener.body.statements, joined(results))
    nodes = graph.prepare(program)
    inputs = [node for node in joined(arguments) if node.live]
    name = _register(program, inputs, lanes, max([4, *(x.dtype.itemsize for x in nodes if x.dtype.kind == "f")]))
    kinds = [jax.ShapeDtypeStruct((prod(shape),) * bool(shape) + x.shape, x.dtype) for x in program.results]

    def call(*given: jax.Array, unread: Sequence[jax.Array] = ()) -> list[jax.Array]:
        """XLA has to compute the `unread` operands, though the kernel never looks at them."""
        parts = [part for x in given for part in ((x.real, x.imag) if jnp.iscomplexobj(x) else (x,))]
        operands = [x for x, node in zip(parts, joined(arguments)) if node.live]
        found = iter(jax.ffi.ffi_call(name, kinds)(*operands, *unread))
        return [jax.lax.complex(next(found), next(found)) if len(x) == 2 else next(found) for x in results]

    return call


def _register(program: Body, inputs: list[Node], lanes: _Lanes, itemsize: int) -> str:
    """The name follows from the code, so a program from JAX's persistent cache finds the right one."""
    target, count = host(), prod(lanes.shape)
    width = target.vector_bytes // itemsize
    registers = -(-count // width)
    registers = -(-registers // -(-registers // lanes.registers))  # The same number in each vector.
    width *= registers
    text, scratch_bytes = _kernel(program, inputs, lanes, width, registers)
    asks = count <= _MOST_LANES_ALONE and any(isinstance(x, Node) and x.name == "long_work" for x in program.statements)
    threads: handler.Threads = "on demand" if asks else "at once" if lanes.threaded else "never"
    name = "jaxeis_" + sha256(f"{target.description} {count} {threads} {text}".encode()).hexdigest()[:32]
    text += handler.handler(name, scratch_bytes, count if lanes.apart else -(-count // width), threads)
    if os.environ.get("JAXEIS_PRINT_CODE", "0") not in ("", "0"):
        print(text, file=sys.stderr)
    for shared in (handler.DISPATCH, handler.SHARE):
        target.address(shared, handler.dispatcher())
    address = target.address(name, text)
    if name not in _registered:
        jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address)), platform="cpu")
        _registered.add(name)
    return name


def _own_lane(lane: Value, shape: tuple[int, ...], axes: Sequence[bool]) -> Value:
    """The index of this lane in an array that has only some `axes` of the lanes."""
    if all(axes) and prod(shape) > 1:
        return lane
    found = lane.function.index(0)
    for k, size in enumerate(shape):
        if axes[k] and size > 1:
            found = found * size + RULES["rem"](RULES["div"](lane, lane.like(prod(shape[k + 1 :]))), lane.like(size))
    return found


def _kernel(program: Body, inputs: list[Node], lanes: _Lanes, width: int, registers: int) -> tuple[str, int]:
    """The function for one vector of lanes, or for one lane; and the scratch bytes that it needs."""
    function, every = Function(), [True] * len(lanes.shape)

    def pointer(address: Value, kind: str = "i8") -> Value:
        return function.pure(f"inttoptr i64 {{0}} to {kind}*", INDEX, 1, (address,))

    listed, lane, starts = function.argument("%buffers"), function.argument("%vector"), []
    for i, node in enumerate([*inputs, *program.results]):
        place = i + len(program.results) if i < len(inputs) else i - len(inputs)
        address = function.pure("load i64, i64* {0}", INDEX, 1, (pointer(listed + 8 * place, "i64"),))
        if lanes.apart:
            own = _own_lane(lane, lanes.shape, lanes.axes[node] if i < len(inputs) else every)
            address = address + own * (prod(node.shape) * node.dtype.itemsize)
        starts.append(pointer(address))
    arrays = Arrays(Scratch(function, pointer(function.argument("%scratch"))), width, not lanes.apart, registers)
    # The last vector repeats the last lane, so it reads and writes nothing beyond the buffers.
    lane = minimum(
        lane * width + function.constant(np.arange(width), INDEX, width), function.index(prod(lanes.shape) - 1)
    )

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
        storage = x.whole if isinstance(x, Formula) and lanes.apart else None
        if storage and arrays.scratch.owns(storage) and storage not in placed:  # It can live in the result all along.
            storage.start.template, storage.start.operands = "getelementptr i8, i8* {0}, i64 0", (start,)
            placed.add(storage)
        else:
            arrays.write(buffer(node, start, not lanes.apart, writable=True), x)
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
