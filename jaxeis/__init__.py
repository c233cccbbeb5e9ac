"""Error inhibiting block one-step ODE schemes in JAX.

Figures are in `jaxeis.plot`, and the Diffrax solver is in `jaxeis.diffrax`.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from .analysis.propagation import duhamel_error, growth_bound, solution_operator
from .analysis.report import Report, analyze
from .analysis.stability import step_matrix
from .integrate.odeint import odeint
from .integrate.output.solution import Solution, SolveWarning
from .integrate.problem.event import Event
from .integrate.problem.status import Status
from .integrate.solve import solve
from .learning.learn import Learned, learn
from .schemes.catalogue import get_scheme, list_schemes
from .schemes.files import SchemeFileError, load_scheme, save_scheme
from .schemes.multistep import adams_bashforth, multistep
from .schemes.scheme import Scheme
from .studies.convergence import Study, convergence
from .studies.problem import Problem

__version__ = "0.3.0"

__all__ = [
    "Event",
    "Learned",
    "Problem",
    "Report",
    "Scheme",
    "SchemeFileError",
    "Solution",
    "SolveWarning",
    "Status",
    "Study",
    "adams_bashforth",
    "analyze",
    "convergence",
    "duhamel_error",
    "get_scheme",
    "growth_bound",
    "learn",
    "list_schemes",
    "load_scheme",
    "multistep",
    "odeint",
    "save_scheme",
    "solution_operator",
    "solve",
    "step_matrix",
]


def __getattr__(name: str) -> _Any:
    """`jaxeis.plot` and `jaxeis.diffrax` are imported on first use, as they need optional packages."""
    if name in ("plot", "diffrax"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
