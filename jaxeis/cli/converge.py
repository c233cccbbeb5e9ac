"""Run schemes over a sweep of step sizes, and fit their orders.

examples:
  jaxeis converge eis2 butcher
  jaxeis converge eis3b mine.json --problem kepler --plot sweep.png
  jaxeis converge eis3a --problem model.py:problem --steps 100 200 400
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..studies.convergence import convergence
from .inputs import PROBLEM_HELP, SCHEME_HELP, problems_from, scheme_from

_EVALUATIONS = (300, 450, 600, 900, 1200, 1800, 2400)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("schemes", metavar="SCHEME", nargs="+", help=SCHEME_HELP)
    parser.add_argument("--problem", default="rigid_body", help=f"{PROBLEM_HELP} (rigid_body)")
    parser.add_argument("--steps", metavar="N", type=int, nargs="+", help="step counts (for 300 to 2400 evaluations)")
    parser.add_argument("--postprocess", action="store_true", help="post-process EIS+ schemes")
    parser.add_argument("--plot", metavar="FILE", help="draw the error against step size and against work")


def run(options: Namespace) -> tuple[str, Any]:
    schemes = [scheme_from(text) for text in options.schemes]
    problem, *others = problems_from(options.problem)
    if others:
        raise ValueError(f"{options.problem} holds {len(others) + 1} problems. Name one.")
    if options.plot:
        from .. import plot
    studies = []
    for scheme in schemes:
        steps = options.steps or [max(work // scheme.stages, 1) for work in _EVALUATIONS]
        span = (problem.y0, problem.t0, problem.t1)
        known = {"exact": problem.exact, "args": problem.args}
        studies.append(convergence(problem.f, *span, steps, scheme, **known, postprocess=options.postprocess))
    if options.plot:
        plot.convergence(studies).savefig(options.plot)
    return "\n\n".join(map(str, studies)), [study.as_dict() for study in studies]
