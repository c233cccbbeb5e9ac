"""From a jaxpr to a graph: calls are opened, scans become loops, and a complex array becomes two real ones."""

from collections import ChainMap
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from . import Unsupported, complexes
from .arrays import Shape
from .graph import Body, Node, Switch, While
from .rewrites import REWRITES
from .rules import check
from .values import BOOL, INDEX

Parts = tuple[Node, ...]
"""A real array, or the real and the imaginary part of a complex one."""
Parameters = Mapping[str, Any]

LARGEST_ARRAY = 2**30
"""Its indices must fit in 32 bits."""
_CALLS = {
    **dict.fromkeys(["jit", "pjit", "remat2", "checkpoint"], "jaxpr"),
    **dict.fromkeys(["closed_call", "core_call", "eval_jaxpr", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    "custom_vmap_call": "call",
}
_IDENTITIES = {
    "stop_gradient",
    "optimization_barrier",
    "copy",
    "copy_p",
    "name",
    "pvary",
    "reshard",
    "stored",
    "fitting",
}
_NO_EFFECT_ON_VALUES = {
    "sharding",
    "out_sharding",
    "weak_type",
    "precision",
    "indices_are_sorted",
    "unique_indices",
    "unroll",
    "accuracy",
}


def real_type(aval: Any) -> tuple[Shape, np.dtype, int]:
    """The shape, the dtype of each part, and the number of parts."""
    dtype = getattr(aval, "dtype", None)
    if type(aval) is not jax.core.ShapedArray or not isinstance(dtype, np.dtype):
        raise Unsupported(f"a value of type {aval}")
    if dtype == jax.dtypes.float0:  # The tangent of an integer holds nothing.
        return aval.shape, dtype, 0
    if not (dtype.kind in "biuc" or dtype in (np.float32, np.float64)):
        raise Unsupported(f"the dtype {dtype}")
    if not all(isinstance(n, int | np.integer) for n in aval.shape) or prod(aval.shape) > LARGEST_ARRAY:
        raise Unsupported(f"an array of shape {aval.shape}")
    return (aval.shape, np.finfo(dtype).dtype, 2) if dtype.kind == "c" else (aval.shape, dtype, 1)


def variables(aval: Any) -> Parts:
    shape, dtype, count = real_type(aval)
    return tuple(Node(shape, dtype) for _ in range(count))


def scan_counts(parameters: Parameters) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many it carries."""
    if "ft_in" not in parameters:
        return parameters["num_consts"], parameters["num_carry"]
    consts, carried, _ = parameters["ft_in"].update(parameters["jaxpr"].in_avals).unpack()
    return len(list(consts)), len(list(carried))


def joined(values: Sequence[Parts]) -> list[Node]:
    return [node for parts in values for node in parts]


class Flattener:
    def __init__(self) -> None:
        self.body = Body()
        self._shared: ChainMap[Hashable, Node] = ChainMap()
        self._constants: dict[Hashable, Node] = {}

    def constant(self, value: np.ndarray) -> Parts:
        if value.dtype.kind == "c":
            return self.constant(value.real) + self.constant(value.imag)
        key = (value.shape, value.dtype, value.tobytes())
        return (self._constants.setdefault(key, Node(value.shape, value.dtype, known=value)),)

    def node(self, name: str, shape: Shape, dtype: np.dtype, operands: Sequence[Node], /, **parameters: Any) -> Node:
        check(name, frozenset(parameters))
        found, key = (
            Node(shape, dtype, name, tuple(operands), parameters),
            (name, shape, dtype, *operands, repr(parameters)),
        )
        if name != "empty" and (earlier := self._shared.get(key)):
            return earlier
        if name.startswith("dynamic"):
            operands[0].indexed = True
        self._shared[key] = found
        self.body.statements.append(found)
        return found

    def call(self, jaxpr: Jaxpr | ClosedJaxpr, arguments: Sequence[Parts]) -> list[Parts]:
        consts, inner = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        values: dict[Var, Parts] = dict(zip(inner.invars, arguments, strict=True))
        for var, const in zip(inner.constvars, consts, strict=True):
            values[var] = self._literal(const, var.aval)

        def read(var: Var | Literal) -> Parts:
            return self._literal(var.val, var.aval) if isinstance(var, Literal) else values[var]

        for equation in inner.eqns:
            try:
                found = self._equation(equation, [read(var) for var in equation.invars])
            except Unsupported as obstacle:
                obstacle.equations += (equation,)
                raise
            for var, parts in zip(equation.outvars, found, strict=True):
                if parts and (parts[0].shape, parts[0].dtype, len(parts)) != real_type(var.aval):
                    raise Unsupported(f"this form of {equation.primitive.name}")
                values[var] = parts
        return [read(var) for var in inner.outvars]

    def _literal(self, value: Any, aval: Any) -> Parts:
        return self.constant(np.array(value, aval.dtype)) if real_type(aval)[2] else ()

    def _equation(self, equation: JaxprEqn, operands: list[Parts]) -> Sequence[Parts]:
        name, parameters = equation.primitive.name, equation.params
        if name in _CALLS:
            return self.call(parameters[_CALLS[name]], operands)
        if name in _IDENTITIES or name == "reduce_precision" and _keeps_every_bit(operands[0], parameters):
            return operands
        if name in _STRUCTURES:
            return _STRUCTURES[name](self, parameters, operands)
        if equation.effects:
            raise Unsupported(f"the effects of {name}")
        parameters = {k: v for k, v in parameters.items() if v is not None and k not in _NO_EFFECT_ON_VALUES}
        if name in REWRITES:
            with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
                rewritten = jax.make_jaxpr(partial(REWRITES[name], **parameters))(*(x.aval for x in equation.invars))
            return self.call(rewritten, operands)
        if name in ("split", "unstack"):  # A rule gives one result.
            return [
                self._one(name, x.aval, operands, parameters | {"which": i}) for i, x in enumerate(equation.outvars)
            ]
        if len(equation.outvars) != 1:
            raise Unsupported(f"the operation {name}")
        return [self._one(name, equation.outvars[0].aval, operands, parameters)]

    def _one(self, name: str, aval: Any, operands: list[Parts], parameters: Parameters) -> Parts:
        shape, dtype, count = real_type(aval)

        def node(name: str, *operands: Node, **parameters: Any) -> Node:
            return self.node(name, shape, dtype, operands, **parameters)

        if count == 0:
            return ()
        if count == 2 or any(len(parts) == 2 for parts in operands):
            return complexes.split(node, name, operands, count, dict(parameters))
        if name == "div" and all(x.name == "log" for (x,) in operands):
            (x,), (base,) = (parts[0].operands for parts in operands)
            if x.shape == shape and base.known is not None and (base.known == 2).all():  # As older JAX writes `log2`.
                return (node("log2", x),)
        return (node(name, *joined(operands), **parameters),)

    def _nested(self, build: Callable[[], Sequence[Parts]]) -> Body:
        outer, shared = self.body, self._shared
        self.body, self._shared = (inner := Body()), shared.new_child()
        inner.results = joined(build())
        self.body, self._shared = outer, shared
        return inner

    def loop(
        self,
        first: Sequence[Parts],
        test: Callable[[list[Parts]], Sequence[Parts]],
        body: Callable[[list[Parts]], Sequence[Parts]],
    ) -> list[Parts]:
        carried, results = ([tuple(Node(x.shape, x.dtype) for x in parts) for parts in first] for _ in range(2))
        tested, repeated = (self._nested(partial(x, carried)) for x in (test, body))
        loop = While(joined(first), joined(carried), tested, repeated, joined(results))
        if loop.test.results[0].shape:
            raise Unsupported("a while_loop whose condition is mapped")
        for node, before, after, result in zip(loop.carried, loop.first, loop.body.results, loop.results, strict=True):
            node.operands, result.operands = (before, after, *loop.test.results), (node,)
        self.body.statements.append(loop)
        return results

    def _while(self, parameters: Parameters, operands: list[Parts]) -> list[Parts]:
        start = parameters["cond_nconsts"]
        end = start + parameters["body_nconsts"]
        return self.loop(
            operands[end:],
            lambda carried: self.call(parameters["cond_jaxpr"], operands[:start] + carried),
            lambda carried: self.call(parameters["body_jaxpr"], operands[start:end] + carried),
        )

    def _scan(self, parameters: Parameters, operands: list[Parts]) -> list[Parts]:
        jaxpr, length = parameters["jaxpr"], parameters["length"]
        consts, count = scan_counts(parameters)
        if not isinstance(length, int | np.integer):
            raise Unsupported("a scan of unknown length")
        zero, one, end = (self.constant(np.array(n, INDEX))[0] for n in (0, 1, length))

        def row(x: Node, i: Node) -> Node:
            sizes = (1, *x.shape[1:])
            window = self.node("dynamic_slice", sizes, x.dtype, [x, i, *[zero] * len(sizes[1:])], slice_sizes=sizes)
            return self.node("reshape", sizes[1:], x.dtype, [window], new_sizes=sizes[1:])

        def with_row(x: Node, i: Node, new: Node) -> Node:
            window = self.node("reshape", (1, *new.shape), x.dtype, [new], new_sizes=(1, *new.shape))
            return self.node("dynamic_update_slice", x.shape, x.dtype, [x, window, i, *[zero] * len(new.shape)])

        def step(carried: list[Parts]) -> list[Parts]:
            ((done,), *state) = carried
            following = self.node("add", (), INDEX, [done, one])
            i = self.node("sub", (), INDEX, [end, following]) if parameters["reverse"] else done
            rows = [tuple(row(x, i) for x in parts) for parts in operands[consts + count :]]
            found = self.call(jaxpr, operands[:consts] + state[:count] + rows)
            stacks = [tuple(with_row(x, i, y) for x, y in zip(*pair)) for pair in zip(state[count:], found[count:])]
            return [(following,), *found[:count], *stacks]

        stacks = [
            tuple(self.node("empty", (int(length), *x.shape), x.dtype, []) for x in variables(aval))
            for aval in jaxpr.out_avals[count:]
        ]
        carried = [(zero,), *operands[consts : consts + count], *stacks]
        if length > parameters["unroll"] > 0:
            return self.loop(carried, lambda xs: [(self.node("lt", (), BOOL, [xs[0][0], end]),)], step)[1:]
        for _ in range(length):
            carried = step(carried)
        return carried[1:]

    def _cond(self, parameters: Parameters, operands: list[Parts]) -> list[Parts]:
        (index,), branches = operands[0], parameters["branches"]
        if platforms := parameters.get("branches_platforms"):
            return self.call(branches[_for_cpu(platforms)], operands[1:])
        arms, results = (
            [self._nested(partial(self.call, x, operands[1:])) for x in branches],
            [*map(variables, branches[0].out_avals)],
        )
        for node, *cases in zip(joined(results), *(arm.results for arm in arms), strict=True):
            node.operands = (index, *cases)
        self.body.statements.append(Switch(index, arms, joined(results)))
        return results

    def _linear_solve(self, parameters: Parameters, operands: list[Parts]) -> list[Parts]:
        lengths = parameters["const_lengths"]
        start = lengths.matvec + lengths.vecmat
        return self.call(parameters["jaxprs"].solve, operands[start : start + lengths.solve] + operands[sum(lengths) :])


def _keeps_every_bit(parts: Parts, parameters: Parameters) -> bool:
    """As the rounding does with which `jax.checkpoint` marks what it stores."""
    info = np.finfo(parts[0].dtype)
    return parameters["exponent_bits"] >= info.nexp and parameters["mantissa_bits"] >= info.nmant


def _for_cpu(platforms: Sequence[Sequence[str] | None]) -> int:
    """The branch of `jax.lax.platform_dependent`. The default, None, comes last."""
    return next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)


_STRUCTURES: dict[str, Callable[[Flattener, Parameters, list[Parts]], list[Parts]]] = {
    "platform_index": lambda self, parameters, _: [
        self.constant(np.array(_for_cpu(parameters["platforms"]), np.int32))
    ],
    "while": Flattener._while,
    "scan": Flattener._scan,
    "cond": Flattener._cond,
    "custom_linear_solve": Flattener._linear_solve,
}
