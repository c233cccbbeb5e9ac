"""Report a scheme's order, conditions, stability and cost.

examples:
  jaxeis analyze eis3a
  jaxeis analyze mine.json --plot region.png
"""

from argparse import ArgumentParser, Namespace
from typing import Any

from ..analysis.report import analyze
from .inputs import SCHEME_HELP, scheme_from


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("scheme", metavar="SCHEME", help=SCHEME_HELP)
    parser.add_argument("--plot", metavar="FILE", help="draw the stability region")
    parser.add_argument(
        "--tolerance", type=float, help="relative residual below which a condition holds, for decimals (1e-11)"
    )


def run(options: Namespace) -> tuple[str, Any]:
    scheme = scheme_from(options.scheme)
    report = analyze(scheme, tolerance=options.tolerance)
    if options.plot:
        from ..plot import stability_region

        stability_region(scheme).savefig(options.plot)
    return str(report), report.as_dict()
