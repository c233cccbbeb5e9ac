"""The built-in schemes, by name. A name keeps its coefficients in every release."""

from functools import cache
from importlib.resources import files

from . import json_format
from .paper import PAPER_SCHEMES
from .peer import peer6
from .scheme import Scheme, checked

DEFAULT, STIFF = "accurate6", "peer6"
TEAM = ("accurate6", "stable6")
"""The default for adaptive steps: a leader and its companion, on the same nodes."""

PURPOSES = {
    "accurate6": "the default: most accurate for the work",
    "stable6": "its companion, for loose errors and decays",
    "cheap4": "errors of 1e-3 to 1e-5",
    "wide3": "wide stability, for the method of lines",
    "parallel5": "one batched call of f a step",
    "peer6": "stiff problems; implicit",
    "eis2": "the paper's two-stage scheme",
    "butcher": "the paper's counter-example",
    "eis3a": "the paper's first three-stage scheme",
    "eis3b": "the paper's second",
    "eis3c": "the paper's third",
}


def list_schemes() -> list[str]:
    """The names of the built-in schemes."""
    return list(PURPOSES)


def get_scheme(name: str) -> Scheme:
    """The built-in scheme of this name, in any letter case."""
    if not isinstance(name, str):
        raise TypeError(f"A scheme must be a Scheme or a name such as {DEFAULT!r}, not {type(name).__name__}.")
    if name.strip().lower() not in PURPOSES:
        raise ValueError(f"Unknown scheme {name!r}. The known ones are: {', '.join(list_schemes())}.")
    return _load(name.strip().lower())


@cache
def _load(name: str) -> Scheme:
    if name == STIFF:
        return peer6()
    for scheme in PAPER_SCHEMES:
        if scheme.name == name:
            return scheme
    return json_format.decode((files(__package__) / "learned" / f"{name}.json").read_bytes(), name)


def as_scheme(scheme: Scheme | str | None) -> Scheme:
    """The scheme that an argument stands for. None is the default scheme."""
    if isinstance(scheme, Scheme):
        return checked(scheme)
    return get_scheme(DEFAULT if scheme is None else scheme)
