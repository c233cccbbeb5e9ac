"""Report a scheme's order, conditions, stability and cost.

examples:
  jaxeis analyze eis3a
  jaxeis analyze mine.json --plot region.png
  jaxeis analyze mine.json --exact --latex
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..analysis.rationalize import rationalize
from ..analysis.report import analyze
from .inputs import SCHEME_HELP, scheme_from


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("scheme", metavar="SCHEME", help=SCHEME_HELP)
    parser.add_argument("--plot", metavar="FILE", help="draw the stability region")
    parser.add_argument("--exact", action="store_true", help="first make it exact, in fractions")
    parser.add_argument("--max-denominator", type=int, metavar="N", help="with --exact, for the free numbers (1000)")
    parser.add_argument("--latex", action="store_true", help="print its coefficients as LaTeX too")
    parser.add_argument(
        "--tolerance", type=float, help="relative residual below which a condition holds, for decimals (1e-11)"
    )


def run(options: Namespace) -> tuple[str, Any]:
    scheme = scheme_from(options.scheme)
    if options.max_denominator is not None and not options.exact:
        raise ValueError("--max-denominator applies only to --exact. Give that as well.")
    if options.exact:
        scheme = rationalize(scheme, *[options.max_denominator] * (options.max_denominator is not None))
    report = analyze(scheme, tolerance=options.tolerance)
    if options.plot:
        from ..plot import stability_region

        stability_region(scheme).savefig(options.plot)
    if options.latex:
        return f"{report}\n\n{scheme.to_latex()}", report.as_dict() | {"latex": scheme.to_latex()}
    return str(report) + f"\n\n{scheme!r}" * options.exact, report.as_dict()
