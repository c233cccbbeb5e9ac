"""The paper's experiments: Example 1a, u' = -u², and Example 1b, van der Pol's equation."""

from typing import NamedTuple

from .convergence import convergence
from .problems import PAPER
from .study import Study

# The paper gives neither its step sizes nor, for Example 1b, a start and an end. These are ours.
_EXAMPLES = {
    "1a": (PAPER["riccati"], [20, 40, 80, 160, 320]),
    "1b": (PAPER["van_der_pol"], [160, 320, 640, 1280, 2560]),
}
# At t = 10 the fourth-order term of eis3b's error nearly cancels, and would show only close to round-off.
_OTHER_ENDS = {("eis3b", "1b"): 8.0}
_STATED_ORDERS = {"eis2": (2, 3), "butcher": (2, 2), "eis3a": (3, 4), "eis3b": (3, 4), "eis3c": (3, 4)}
_FIGURES = [
    [("eis2", "1a"), ("eis2", "1b")],
    [("butcher", "1a"), ("butcher", "1b")],
    [("eis3a", "1a"), ("eis3a", "1b")],
    [("eis3b", "1b"), ("eis3c", "1b")],
]


class Experiment(NamedTuple):
    """One panel of a figure, with the orders that the paper states."""

    scheme: str
    example: str
    truncation_order: int
    order: int
    study: Study


def run_experiment(scheme: str, example: str) -> Experiment:
    problem, steps = _EXAMPLES[example]
    t1 = _OTHER_ENDS.get((scheme, example), problem.t1)
    study = convergence(problem.f, problem.y0, problem.t0, t1, steps, scheme, problem.exact, problem.exact)
    return Experiment(scheme, example, *_STATED_ORDERS[scheme], study)


def run_figures() -> list[list[Experiment]]:
    """The panels of the paper's four figures."""
    return [[run_experiment(*panel) for panel in figure] for figure in _FIGURES]
