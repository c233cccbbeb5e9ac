"""The table of every operation that native code covers."""

import inspect
from collections.abc import Callable
from functools import cache, partial

from . import Unsupported, complexes, elementwise, indexing, movement, reductions
from .arrays import Array, Arrays
from .graph import Node, Rule
from .handler import SHARE
from .values import Value, any_of


def _long_work(arrays: Arrays, node: Node, flag: Array) -> Array:
    """The flag. If it is set, the other threads are asked to help."""
    function = arrays.function

    def share() -> list[Value]:
        function.globals[SHARE] = f"declare void @{SHARE}(i64)"
        function.effect(f"call void @{SHARE}(i64 %buffers)")
        return []

    function.branch(any_of(arrays.scalar(flag)), share, list, is_rare=True)
    return flag


_BY_ELEMENT: dict[str, Callable[..., Value]] = elementwise.RULES | {"complex_part": complexes.part_of}
_BY_ARRAY: dict[str, Rule] = {
    "long_work": _long_work,
    **movement.RULES,
    **reductions.RULES,
    **indexing.RULES,
    **indexing.UPDATES,
}


@cache
def check(name: str, parameters: frozenset[str]) -> None:
    """Raise unless there is a rule that knows all these parameters: another one could change the meaning."""
    if (rule := _BY_ELEMENT.get(name) or _BY_ARRAY.get(name)) is None:
        raise Unsupported(f"the operation {name}")
    known = inspect.signature(rule).parameters
    if name != "complex_part" and (unknown := parameters - set(known)):
        raise Unsupported(f"the parameter {min(unknown)} of {name}")


def apply(arrays: Arrays, node: Node, operands: list[Array], spare: bool) -> Array:
    """The node's array. A first operand that is `spare` may be overwritten."""
    if rule := _BY_ELEMENT.get(node.name):
        return arrays.map(partial(rule, **node.parameters) if node.parameters else rule, node.dtype, *operands)
    extra = {"spare": spare} if node.name in indexing.UPDATES else {}
    return _BY_ARRAY[node.name](arrays, node, *operands, **node.parameters, **extra)
