"""The layout of XLA's foreign function interface, read from the header that jaxlib installs.

So a change in the interface moves the offsets, or is noticed; it cannot make a handler read the wrong field.
"""

import re
from functools import cache
from pathlib import Path

import jax

from . import Unsupported

_WORDS = ("size_t", "int64_t", "uint64_t")
_HALF_WORDS = ("int", "int32_t", "uint32_t", "XLA_FFI_Handler_Traits")


class Header:
    """Names are given without the prefix `XLA_FFI_`."""

    def __init__(self, text: str) -> None:
        self._text = text = re.sub(r"//.*", "", text)
        self._structs = dict(re.findall(r"struct XLA_FFI_(\w+) \{(.*?)\}", text, re.S))
        self._enums = re.findall(r"enum \{[^{}]*\} (\w+);", text)

    def number(self, name: str) -> int:
        """That of a macro or an enumerator."""
        if not (found := re.search(rf"\bXLA_FFI_{name}(?: =)? (\d+)\b", self._text)):
            raise Unsupported(f"a jaxlib whose interface has no {name}")
        return int(found[1])

    def _layout(self, struct: str) -> tuple[dict[str, tuple[int, str]], int]:
        if struct not in self._structs:
            raise Unsupported(f"a jaxlib whose interface has no {struct}")
        fields, end = {}, 0
        body = re.sub(r"_XLA_FFI_API_STRUCT_FIELD\(XLA_FFI_(\w+)\)", r"void* \1", self._structs[struct])
        for kind, name in re.findall(r"(\w+\**) (\w+);", body):
            if kind in (*_HALF_WORDS, *self._enums):
                size = 4
            else:
                size = 8 if kind.endswith("*") or kind in _WORDS else self.size(kind.removeprefix("XLA_FFI_"))
            start = end + -end % min(size, 8)
            fields[name], end = (start, kind.removeprefix("XLA_FFI_")), start + size
        if len(fields) != body.count(";"):
            raise Unsupported(f"a jaxlib with an unknown form of {struct}")
        return fields, end + -end % 8

    def size(self, struct: str) -> int:
        return self._layout(struct)[1]

    def field(self, path: str) -> tuple[int, str]:
        """The offset and the type of a field, such as "CallFrame.args.size"."""
        (kind, *names), total = path.split("."), 0
        for name in names:
            if name not in (fields := self._layout(kind)[0]):
                raise Unsupported(f"a jaxlib whose interface has no {path}")
            offset, kind = fields[name]
            total += offset
        return total, kind


@cache
def header() -> Header:
    try:
        found = Header((Path(jax.ffi.include_dir()) / "xla/ffi/api/c_api.h").read_text(encoding="utf-8"))
    except OSError:
        raise Unsupported("a jaxlib without the header of its interface") from None
    if found.number("API_MAJOR") != 0:
        raise Unsupported("a jaxlib with a new major version of its interface")
    return found
