"""Error inhibiting block one-step ODE schemes in JAX.

Figures are in `jaxeis.plot`, and the Diffrax solver is in `jaxeis.diffrax`.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from .analysis.propagation import duhamel_error, growth_bound, solution_operator
from .analysis.rationalize import rationalize
from .analysis.report import Report, analyze
from .analysis.stability import spectral_radius, step_matrix
from .analysis.truncation import truncation_vector
from .integrate.odeint import odeint
from .integrate.output.solution import Solution, SolveWarning
from .integrate.problem.event import Event
from .integrate.problem.status import Status
from .integrate.solve import solve
from .learning.learn import Learned, learn
from .learning.parametrize import parametrize
from .schemes.catalogue import get_scheme, list_schemes
from .schemes.files import SchemeFileError, load_scheme, save_scheme
from .schemes.multistep import adams_bashforth, multistep
from .schemes.runge_kutta import runge_kutta
from .schemes.scheme import Scheme
from .studies.catalogue import get_problem, list_problems
from .studies.comparison import Comparison, compare
from .studies.convergence import convergence
from .studies.problem import Problem
from .studies.study import Study

__version__ = "0.5.0"

__all__ = [
    "Comparison",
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
    "compare",
    "convergence",
    "duhamel_error",
    "get_problem",
    "get_scheme",
    "growth_bound",
    "learn",
    "list_problems",
    "list_schemes",
    "load_scheme",
    "multistep",
    "odeint",
    "parametrize",
    "rationalize",
    "runge_kutta",
    "save_scheme",
    "solution_operator",
    "solve",
    "spectral_radius",
    "step_matrix",
    "truncation_vector",
]


def __getattr__(name: str) -> _Any:
    """`jaxeis.plot` and `jaxeis.diffrax` are imported on first use, as they need optional packages."""
    if name in ("plot", "diffrax"):
        return _import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
