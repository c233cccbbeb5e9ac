"""The MATLAB files of Ditkowski, Gottlieb and Grant. Their `D` is our `A`, and their `A` is our `B`."""

import io
import struct
import zlib
from collections.abc import Iterator

import numpy as np

from .scheme import Scheme

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13}
_NUMBER_CLASSES = range(6, 16)
_COMPLEX = 0x800
_KEYS = (b"D", b"A", b"c", b"R", b"AF", b"AG")
_DAMAGED = "it is not a readable MATLAB 5 to 7 file. In MATLAB, save it again with -v7."


def decode(data: bytes, name: str, max_bytes: int) -> Scheme:
    from scipy.io import loadmat

    checked = _real_matrices(data, max_bytes)
    try:
        arrays = loadmat(io.BytesIO(checked))
    except Exception:  # SciPy reports damage as many kinds of error.
        raise ValueError(_DAMAGED) from None
    if "A" not in arrays and "AF" in arrays and "AG" in arrays:
        raise ValueError(
            "it holds an IMEX scheme, with the matrices AF and AG for two parts of f, and jaxeis runs schemes for one. "
            "For a problem with a stiff part, use stiff=True with linear_solve."
        )
    for key in ("D", "A", "c"):
        if key not in arrays:
            raise ValueError(f'the key "{key}" is missing, or not a real matrix. The file needs D, A and c.')
    c, R = arrays["c"], arrays.get("R")
    c = c.ravel() if c.size == max(c.shape) else c
    for key in ("D", "A"):
        if c.ndim == 1 and arrays[key].shape != (len(c), len(c)):
            raise ValueError(f"{key} has shape {arrays[key].shape}, but c has {len(c)} entries.")
    return Scheme(arrays["D"], arrays["A"], c, R if R is not None and np.any(R) else None, name)


def _real_matrices(data: bytes, max_bytes: int) -> bytes:
    """The file, unpacked, with only the scheme's well-formed real matrices.

    SciPy trusts the tags in a file: a damaged one can crash the process, or unpack without bound.
    """
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER - 2 : _HEADER])
    if order is None:
        raise ValueError(_DAMAGED)
    result = data[:_HEADER]
    try:
        for kind, body in _elements(data[_HEADER:], order):
            if kind == _COMPRESSED:
                unpacker = zlib.decompressobj()
                unpacked = unpacker.decompress(body, max_bytes + 1)
                if len(result) + len(unpacked) > max_bytes:
                    raise ValueError(f"it unpacks to more than {max_bytes:,} bytes, too large for a scheme.")
                if not unpacker.eof:
                    raise ValueError(_DAMAGED)
                kind, body = next(_elements(unpacked, order))
            parts = list(_elements(body, order)) if kind == _MATRIX else []
            (flags,) = struct.unpack_from(order + "I", parts[0][1])
            if parts[2][1] not in _KEYS:  # The rest is not needed, whatever its name or kind.
                continue
            if flags & 0xFF in _NUMBER_CLASSES and not flags & _COMPLEX:
                if len(parts) != 4 or len(parts[0][1]) != 8 or {part[0] for part in parts} - _NUMBER_TYPES:
                    raise ValueError(_DAMAGED)
                result += struct.pack(order + "II", kind, len(body)) + body
            elif parts[2][1] == b"R":
                raise ValueError('the key "R" is not a full, real matrix.')
    except (struct.error, zlib.error, IndexError, StopIteration):
        raise ValueError(_DAMAGED) from None
    return result


def _elements(data: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    """The type and contents of each tagged element."""
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:  # A small element packs its size and contents into the tag.
            kind, size, begin, end = kind & 0xFFFF, kind >> 16, position + 4, position + 8
        else:
            begin = position + 8
            end = begin + size + (0 if kind == _COMPRESSED else -size % 8)
        if begin + size > min(end, len(data)):
            raise ValueError(_DAMAGED)
        yield kind, data[begin : begin + size]
        position = end
