"""The `Scheme` type."""

from fractions import Fraction
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..runtime.arrays import Array, is_traced
from .conditions import SINGLE_TOLERANCE, TOLERANCE, Conditions
from .entries import parse_entries
from .latex import latex
from .order import Coefficients
from .structure import Structure, read_structure

_KEYS = ("A", "B", "c", "R")


class _Source:
    """What travels in a scheme's pytree structure: its `Structure`; and its name, its companion and its fractions.

    Only the first is compared, so that schemes of one structure can be stacked for `vmap`. The others apply
    only to the very arrays that they came with: a gradient of `eis2` is not `eis2`.
    """

    def __init__(self, known: dict[str, Any], arrays: tuple[Any, ...], origin: Conditions | Structure) -> None:
        self.known, self.arrays, self.origin = known, arrays, origin

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Source) and _structure(self.origin) == _structure(other.origin)

    def __hash__(self) -> int:
        return 0

    def __repr__(self) -> str:
        """JAX shows this where two schemes cannot be stacked."""
        return repr(_structure(self.origin))


def _structure(origin: Conditions | Structure) -> Structure:
    return origin if isinstance(origin, Structure) else read_structure(origin)


@jax.tree_util.register_pytree_with_keys_class
class Scheme:
    """A block one-step scheme, `V' = A V + dt B F(V) + dt R F(V')`.

    Entry `i` of the block `V` stands at time `t + c[i] dt`. A scheme is a pytree whose leaves are its
    coefficients, so `jax.grad` and `jax.vmap` work on it. It keeps its structure there, such as being implicit or
    a Runge-Kutta method, and schemes of one structure can be stacked.

    Args:
        A: shape (stages, stages).
        B: shape (stages, stages).
        c: shape (stages,).
        R: lower triangular, shape (stages, stages), or None where entries are independent. With a diagonal,
            the scheme is `implicit`.
        name: a label for reports and files.
        companion: a scheme with the same `c` and wider stability, for adaptive steps to change to where that suits
            them. It is no leaf: a scheme whose coefficients are traced runs alone.

    Coefficients may be arrays, tracers, or nested lists of numbers, `Fraction`s or strings like "7/6".
    Known ones are held as NumPy arrays, so they keep double precision whether or not JAX has it on,
    and fractions are remembered for `analyze` and `save_scheme`.
    """

    A: Array
    B: Array
    c: Array
    R: Array | None
    name: str | None
    companion: "Scheme | None" = None
    _entries: Coefficients | None
    _origin: Conditions | Structure
    """Its structure, or the known values that this is read from when it is needed."""
    _in_family: Structure | None = None
    """What its family knows beyond that. A solve is faster for it, but it does not pass through a transformation."""

    def __init__(
        self, A: Any, B: Any, c: Any, R: Any = None, name: str | None = None, *, companion: "Scheme | None" = None
    ) -> None:
        if name is not None and not isinstance(name, str):
            raise TypeError(f"name must be a string or None, not {type(name).__name__}.")
        arrays: dict[str, Any] = {}
        entries: dict[str, Any] = {}
        for key, given in zip(_KEYS, (A, B, c, R)):
            if key == "R" and given is None:
                arrays[key] = entries[key] = None
            else:
                arrays[key], entries[key] = _convert(key, given)
        _check(**arrays)
        known = None if is_traced(arrays) else Coefficients(**entries)
        self.__dict__.update(arrays, name=name, _entries=known)
        self.__dict__.update(_origin=Structure(_shows_a_diagonal(self.R)) if known is None else conditions_of(self))
        if companion is not None:
            _check_companion(self, companion)
            self.__dict__.update(companion=companion)

    @property
    def stages(self) -> int:
        """The number of entries in a block."""
        return int(np.shape(self.c)[-1])

    @property
    def implicit(self) -> bool:
        """Whether `R` has a diagonal. Under `jit` or `vmap`, whether it had one when its values were last known."""
        return structure_of(self).implicit if is_traced(self.R) else _shows_a_diagonal(self.R)

    def __setattr__(self, key: str, value: Any) -> None:
        raise AttributeError(f"A Scheme cannot be changed. Make a new one with another {key}.")

    def _arrays(self) -> tuple[Any, ...]:
        return self.A, self.B, self.c, self.R

    def _identity(self) -> Any:
        if is_traced(self._arrays()):
            return id(self)
        # The precision counts, as it decides how closely the order conditions must hold.
        values = (x if x is None else (np.shape(x), np.ravel(x).dtype, *np.ravel(x).tolist()) for x in self._arrays())
        return self.name, self.companion, *values

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Scheme) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        def show(values: Any) -> str:
            if not isinstance(values, np.ndarray):
                return repr(values)
            return np.array2string(values, separator=", ", formatter={"object": str}, prefix="    A=")

        shown = zip(_KEYS, self._entries or self._arrays())
        lines = [*(f"{k}={show(v)}" for k, v in shown), f"name={self.name!r}"]
        if self.companion is not None:
            lines.append("companion=" + repr(self.companion).replace("\n", "\n    "))
        return "Scheme(\n" + "".join(f"    {line},\n" for line in lines) + ")"

    def to_latex(self) -> str:
        """The coefficients as LaTeX, for a display with `amsmath`. Fractions share a denominator, as in the paper."""
        return latex(*entries_of(self))

    def _repr_latex_(self) -> str | None:
        """What a notebook shows. A gradient or a stack of schemes has no such form."""
        is_plain = not is_traced(self._arrays()) and np.ndim(self.c) == 1 and self._entries is not None
        return f"$${self.to_latex()}$$" if is_plain else None

    def tree_flatten_with_keys(self) -> tuple[list[Any], _Source]:
        children = [(jax.tree_util.GetAttrKey(key), x) for key, x in zip(_KEYS, self._arrays())]
        if self._entries is None:
            return children, _Source({}, (), self._origin)
        known = {"name": self.name, "companion": self.companion, "_entries": self._entries}
        return children, _Source(known, self._arrays(), self._origin)

    @classmethod
    def tree_unflatten(cls, source: _Source, children: Any) -> "Scheme":
        scheme = object.__new__(cls)
        same = all(new is old for new, old in zip(children, source.arrays))
        scheme.__dict__.update(zip(_KEYS, children), name=None, _entries=None, _origin=source.origin)
        scheme.__dict__.update(source.known if same else {})
        return scheme


def _shows_a_diagonal(R: Any) -> bool:
    R = jax.lax.stop_gradient(R) if is_traced(R) else R  # Under jax.grad alone, that shows the values.
    return R is not None and not is_traced(R) and bool(np.diagonal(R, axis1=-2, axis2=-1).any())


def _convert(key: str, given: Any) -> tuple[Any, Any]:
    """One coefficient as an array of floats, and as its entries where they are known."""
    if is_traced(given):
        floats = jax.tree.map(lambda x: float(x) if isinstance(x, Fraction) else x, given)
        try:
            array = jnp.asarray(floats)
        except (TypeError, ValueError):
            raise ValueError(f"{key} is ragged, or holds something other than numbers.") from None
        if jnp.iscomplexobj(array):
            raise ValueError(f"{key} is complex. A scheme's coefficients are real.")
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float), None
    entries = parse_entries(key, given)
    single = getattr(given, "dtype", None) == np.float32
    values = entries.astype(np.float32 if single else np.float64)
    values.flags.writeable = False
    return values, entries


def _check(A: Any, B: Any, c: Any, R: Any) -> None:
    if np.ndim(c) != 1 or len(c) == 0:
        raise ValueError(f"c has shape {np.shape(c)}. It must be a vector with one entry a stage.")
    stages = len(c)
    for key, matrix in (("A", A), ("B", B), ("R", R)):
        if matrix is not None and np.shape(matrix) != (stages, stages):
            raise ValueError(
                f"{key} has shape {np.shape(matrix)}, but c has {stages} entries. "
                f"It must be square, of shape {(stages, stages)}."
            )
    if R is not None and not is_traced(R) and np.triu(R, 1).any():
        raise ValueError(
            "R has entries above its diagonal, so the scheme is fully implicit. "
            "Entries are solved for one at a time: R must be lower triangular."
        )


def _check_companion(scheme: Scheme, companion: object) -> None:
    if not isinstance(companion, Scheme):
        raise TypeError(f"companion must be a Scheme or None, not {type(companion).__name__}.")
    if is_traced(scheme, companion):
        raise ValueError("A scheme with a companion needs known coefficients, and these are traced. Leave it out.")
    if not np.array_equal(scheme.c, companion.c):
        raise ValueError(f"companion has c = {companion.c}. It must have the same nodes as its scheme, {scheme.c}.")
    if scheme.implicit or companion.implicit or companion.companion is not None:
        raise ValueError("A scheme and its companion must be explicit, and the companion can have none of its own.")


def checked(scheme: Scheme) -> Scheme:
    """`scheme`, after the checks that one rebuilt from its leaves (by optax, say) has not been through."""
    if scheme._entries is not None:
        return scheme
    rebuilt = Scheme(scheme.A, scheme.B, scheme.c, scheme.R, scheme.name)
    return with_structure(rebuilt, scheme._in_family or structure_of(scheme)) if is_traced(scheme) else rebuilt


def structure_of(scheme: Scheme) -> Structure:
    """The one that it keeps when it is traced."""
    return _structure(scheme._origin)


def with_structure(scheme: Scheme, structure: Structure, in_family: Structure | None = None) -> Scheme:
    """For a new `scheme` that belongs to a family of this structure."""
    scheme.__dict__.update(_origin=structure, _in_family=in_family)
    return scheme


def is_as_declared(scheme: Scheme, adaptive: bool) -> Array | np.bool_:
    """Whether traced values have the structure that they came with.

    For adaptive steps, entries that span more than a step must be known to be copies.
    """
    if not is_traced(scheme):
        return np.True_
    structure = structure_of(scheme)
    fits = structure.fits(coefficients_of(scheme))
    return fits & (jnp.ptp(scheme.c) <= 1.001) if adaptive and not structure.copies else fits


def entries_of(scheme: Scheme) -> Coefficients:
    """The entries as given: object arrays of fractions and floats. `R` may be None."""
    entries = checked(scheme)._entries
    if entries is None:
        raise ValueError(
            "The scheme's coefficients are traced, and this needs their values. "
            "Call it outside jax.jit, jax.vmap and jax.grad."
        )
    return entries


def coefficients_of(scheme: Scheme, exact: bool = False) -> Coefficients:
    """The coefficients, with zeros for a missing `R`. With `exact`, as fractions if all of them are."""
    arrays: Any = scheme._arrays()
    if exact:
        entries = entries_of(scheme)
        if all(isinstance(x, Fraction) for array in entries if array is not None for x in np.ravel(array)):
            return entries._replace(R=entries.A * 0) if entries.R is None else entries
    A, B, c, R = (x if x is None or is_traced(x) else np.asarray(x, np.float64) for x in arrays)
    return Coefficients(A, B, c, np.zeros(np.shape(scheme.A)) if R is None else R)


def conditions_of(scheme: Scheme, tolerance: float | None = None) -> Conditions:
    """For known coefficients. By default, the `tolerance` suits their precision."""
    if tolerance is None:
        single = any(x is not None and x.dtype == np.float32 for x in scheme._arrays())
        tolerance = SINGLE_TOLERANCE if single else TOLERANCE
    return Conditions(coefficients_of(scheme, exact=True), tolerance)
