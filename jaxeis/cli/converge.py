"""Run schemes over a sweep of step sizes, and fit their orders. On several problems, compare their errors.

examples:
  jaxeis converge eis2 butcher
  jaxeis converge eis3b mine.json --problem kepler --plot sweep.png
  jaxeis converge accurate6 precise9 dopri8 --problem held_out --evals 600 1200
  jaxeis converge eis3a --problem model.py:problem --steps 100 200 400
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..integrate.problem.arguments import count
from ..studies.catalogue import SETS
from ..studies.comparison import compare, evals_per_step
from ..studies.convergence import convergence
from .inputs import PROBLEM_HELP, SCHEME_HELP, problems_from, scheme_from

_EVALUATIONS = (300, 450, 600, 900, 1200, 1800, 2400)


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("schemes", metavar="SCHEME", nargs="+", help=SCHEME_HELP)
    help_ = f"{PROBLEM_HELP}; or a set: {', '.join(SETS)} (rigid_body)"
    parser.add_argument("--problem", action="append", help=f"{help_}. Repeat it for several")
    work = parser.add_mutually_exclusive_group()
    work.add_argument("--evals", metavar="N", type=int, nargs="+", help="evaluations of f (300 to 2400)")
    work.add_argument("--steps", metavar="N", type=int, nargs="+", help="step counts, for one problem")
    parser.add_argument("--postprocess", action="store_true", help="post-process EIS+ schemes")
    parser.add_argument("--plot", metavar="FILE", help="draw the error against step size and against work")


def run(options: Namespace) -> tuple[str, Any]:
    schemes = [scheme_from(text) for text in options.schemes]
    problems = [problem for text in options.problem or ["rigid_body"] for problem in problems_from(text)]
    budgets = [count("--evals", x) for x in options.evals or _EVALUATIONS]
    if options.plot:
        from .. import plot
    if len(problems) > 1:
        if options.steps:
            raise ValueError(f"--steps is for one problem, and these are {len(problems)}. Give --evals in its place.")
        table = compare(schemes, problems, budgets, postprocess=options.postprocess)
        if options.plot:
            plot.work_precision(table).savefig(options.plot)
        return str(table), table.as_dict()
    studies, (problem,) = [], problems
    for scheme in schemes:
        steps = options.steps or [max(work // evals_per_step(scheme), 1) for work in budgets]
        span = (problem.y0, problem.t0, problem.t1)
        known = {"exact": problem.exact, "args": problem.args}
        studies.append(convergence(problem.f, *span, steps, scheme, **known, postprocess=options.postprocess))
    if options.plot:
        plot.convergence(studies).savefig(options.plot)
    return "\n\n".join(map(str, studies)), [study.as_dict() for study in studies]
