"""The built-in schemes, by name. A name keeps its coefficients in every release."""

from functools import cache
from importlib.resources import files
from typing import NamedTuple

from . import json_format
from .paper import PAPER_SCHEMES
from .peer import peer6
from .runge_kutta import rk4
from .scheme import Scheme, checked, entries_of

DEFAULT = "accurate6"
STIFF = "stiff6"
ONE_STEP = "tsit5"
"""The default for a few equal steps, as it needs no start."""
TEAMS = {"accurate6": ("stable6", "wave6"), "cheap4": ("stable4", "wave4"), "precise9": ("stable7",)}
"""For each leader of adaptive steps: its companion, and then any that is stable far along the imaginary axis."""
_LOOSE, _LOOSE_TOLERANCE = "cheap4", 5e-5
"""This scheme leads the default team from this tolerance up."""
_NEVER_ALONE = "precise9"
"""This scheme is stable only on short steps, so its name gives it with its companion."""

PURPOSES = {
    "accurate6": "the default: most accurate for the work",
    "stable6": "its companion, for loose errors and decays",
    "wave6": "its companion for waves",
    "precise9": "tight tolerances, where f is costly",
    "stable7": "its companion",
    "cheap4": "errors of 1e-3 to 1e-5",
    "stable4": "its companion",
    "wave4": "its companion for waves",
    "ssp4": "shocks: keeps the bounds that Euler's method keeps",
    "ssp5": "the same at order 5, on shorter steps",
    "wide3": "wide stability, for the method of lines",
    "parallel5": "independent entries, for one batched call of f",
    "stiff6": "stiff problems; A-stable",
    "peer6": "to compare with: Podhaisky, Weiner and Schmitt's stiff scheme",
    "eis2": "the paper's two-stage scheme",
    "butcher": "the paper's counter-example",
    "eis3a": "the paper's first three-stage scheme",
    "eis3b": "the paper's second",
    "eis3c": "the paper's third",
    "rk4": "to compare with: the classical Runge-Kutta method",
    "tsit5": "the default for a few equal steps: Tsitouras's",
    "dopri8": "to compare with: Prince and Dormand's, on equal steps",
}


class Team(NamedTuple):
    """Schemes on the same nodes, which adaptive explicit steps change between."""

    leader: Scheme
    companions: tuple[Scheme, ...]

    @staticmethod
    def of(scheme: Scheme) -> "Team":
        """The scheme, with the companion that it brings."""
        return Team(scheme, () if scheme.companion is None else (scheme.companion,))


def list_schemes() -> list[str]:
    """The names of the built-in schemes."""
    return list(PURPOSES)


def get_scheme(name: str) -> Scheme:
    """The built-in scheme of this name, in any letter case."""
    if not isinstance(name, str):
        raise TypeError(f"A scheme must be a Scheme or a name such as {DEFAULT!r}, not {type(name).__name__}.")
    if name.strip().lower() not in PURPOSES:
        raise ValueError(f"Unknown scheme {name!r}. The known ones are: {', '.join(list_schemes())}.")
    return _named(name.strip().lower())


@cache
def _named(name: str) -> Scheme:
    if name != _NEVER_ALONE:
        return _load(name)
    return Scheme(*entries_of(_load(name)), name, companion=_load(TEAMS[name][0]))


@cache
def _load(name: str) -> Scheme:
    if build := {"rk4": rk4, "peer6": peer6}.get(name):
        return build()
    for scheme in PAPER_SCHEMES:
        if scheme.name == name:
            return scheme
    folder = "published" if name in ("tsit5", "dopri8") else "learned"
    return json_format.decode((files(__package__) / folder / f"{name}.json").read_bytes(), name)


@cache
def team(leader: str) -> Team:
    """The built-in team of this leader."""
    return Team(get_scheme(leader), tuple(map(get_scheme, TEAMS[leader])))


def default_team(tolerance: float | None) -> Team:
    """For adaptive steps at this relative tolerance, which is None if it is not known when compiling."""
    return team(_LOOSE if tolerance is not None and tolerance >= _LOOSE_TOLERANCE else DEFAULT)


def as_scheme(scheme: Scheme | str | None) -> Scheme:
    """The scheme that an argument stands for. None is the default scheme."""
    if isinstance(scheme, Scheme):
        return checked(scheme)
    return get_scheme(DEFAULT if scheme is None else scheme)
