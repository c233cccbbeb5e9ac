"""Learn a scheme, and save it. Ctrl-C or SIGTERM saves the best one so far.

examples:
  jaxeis learn --init eis3a --problem pendulum kepler --out mine.json
  jaxeis learn --init accurate6 --rtol 1e-7 --problem model.py:problems --out mine.json
  jaxeis learn --stages 8 --evaluations 3 --out mine.json
  jaxeis learn --stages 5 --ssp 1.5 --out mine.json
  jaxeis learn --init stiff6 --implicit --problem model.py:problems --out mine.json
  jaxeis learn --stages 5 --stability 1 1 --problem model.py:problems --out mine.json
"""

import shlex
import signal
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from math import inf
from pathlib import Path
from threading import current_thread, main_thread
from time import monotonic
from typing import Any

from ..analysis.report import analyze
from ..learning.learn import learn
from ..learning.objective import MEASURES
from ..schemes.files import save_scheme, writable
from ..studies.catalogue import SETS
from .inputs import PROBLEM_HELP, SCHEME_HELP, problems_from, scheme_from

_SECONDS_TO_SAVE = 10.0
_OPTIONS: dict[str, dict[str, Any]] = {
    "parallel": {"action": "store_true", "default": None, "help": "keep R = None, so that the entries are independent"},
    "implicit": {"action": "store_true", "default": None, "help": "an A-stable scheme for stiff problems"},
    "evaluations": {"type": int, "metavar": "N", "help": "evaluate only so many stages, and copy the others (stages)"},
    "seed": {"type": int, "help": "for the random starts (0)"},
    "starts": {"type": int, "help": "random starts (32)"},
    "iterations": {"type": int, "help": "Adam steps through the solver (200)"},
    "polish": {"type": int, "help": "BFGS iterations afterwards (5 x iterations)"},
    "steps": {"type": int, "nargs": "+", "metavar": "N", "help": "step counts (for 400 and 800 evaluations)"},
    "rtol": {"type": float, "nargs": "+", "help": "in place of steps: train through the adaptive solver"},
    "truncation_order": {"type": int, "metavar": "P", "help": "less than the stages allows wide stability (stages)"},
    "hold_nodes": {"action": "store_true", "default": None, "help": "keep the nodes c of the --init scheme"},
    "ssp": {"type": float, "metavar": "C", "help": "keep this SSP coefficient, at the highest order that can"},
    "error": {"choices": list(MEASURES), "help": "the error measure (trajectory)"},
    "stability": {"type": float, "nargs": 2, "metavar": ("REAL", "IMAG"), "help": "extents to keep (0.3 0)"},
    "max_coefficient": {"type": float, "metavar": "SIZE", "help": "bound on the coefficients (to suit the stages)"},
}


def configure(parser: ArgumentParser) -> None:
    origin = parser.add_mutually_exclusive_group(required=True)
    origin.add_argument("--stages", type=int, help="find a scheme of 2 to 8 stages from nothing")
    origin.add_argument("--init", metavar="SCHEME", help=f"the scheme to improve: {SCHEME_HELP}")
    parser.add_argument("--out", metavar="FILE", required=True, help="the JSON file to write; it names the scheme")
    parser.add_argument("--force", action="store_true", help="replace that file if it exists")
    parser.add_argument(
        "--problem",
        nargs="+",
        action="extend",
        help=f"{PROBLEM_HELP}; or a set: {', '.join(SETS)} (training, or stiff with --implicit)",
    )
    for name, settings in _OPTIONS.items():
        parser.add_argument(_flag(name), **settings)


def _flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _command(options: Namespace) -> str:
    """The command that makes the same scheme again."""
    words = ["jaxeis", "learn"]
    for name in ("stages", "init", "problem", *_OPTIONS):
        if (value := getattr(options, name)) is not None:
            values = [] if value is True else value if isinstance(value, list) else [value]
            words += [_flag(name), *map(str, values)]
    return shlex.join([*words, "--out", Path(options.out).name])


def _claimed(path: Path) -> str:
    """The name of a new, empty file: `path`, or a numbered one if that has appeared during the search."""
    found, number = path, 1
    while True:
        try:
            found.resolve().touch(exist_ok=False)
            return str(found)
        except FileExistsError:
            number += 1
            found = path.with_stem(f"{path.stem}-{number}")


@contextmanager
def _stopped_by_signals() -> Iterator[Callable[[], None]]:
    """Within this, SIGTERM acts as Ctrl-C does. Both are ignored for a while after either, or after a call of the
    function that is yielded, so that a second signal cannot cut the save short."""
    protected_until = -inf

    def protect() -> None:
        nonlocal protected_until
        protected_until = monotonic() + _SECONDS_TO_SAVE

    def interrupt(*_: object) -> None:
        if monotonic() > protected_until:
            protect()
            raise KeyboardInterrupt

    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM) if current_thread() is main_thread() else ():
            if signal.getsignal(number) != signal.SIG_IGN:
                stack.callback(signal.signal, number, signal.signal(number, interrupt))
        yield protect


def run(options: Namespace) -> tuple[str, Any]:
    target = writable(options.out)  # Before the search, so that its result is not lost.
    if target.exists() and not options.force:
        raise FileExistsError(f"{options.out} exists. Give another name, or --force to replace it.")
    default = "stiff" if options.implicit else "training"
    problems = [problem for text in options.problem or [default] for problem in problems_from(text)]
    given = {name: value for name in _OPTIONS if (value := getattr(options, name)) is not None}
    init = options.init and scheme_from(options.init)
    with _stopped_by_signals() as protect:
        result = learn(problems, init, stages=options.stages, name=Path(options.out).stem, **given)
        protect()
        notes = {"command": _command(options)} | ({"note": "interrupted"} if result.interrupted else {})
        file = options.out if options.force else _claimed(Path(options.out).expanduser())
        save_scheme(result.scheme, file, notes=notes)
    report, history = analyze(result.scheme), result.history.tolist()
    loss = "log10 of the evaluations over the default's" if options.implicit else "mean log10 error"
    lines = [str(report), *([f"Loss ({loss}): {history[0]:.2f} to {history[-1]:.2f}."] if history else [])]
    if result.cost is not None:
        lines.append(f"On held-back starts it needs {result.cost:.2f} of the default's evaluations.")
    lines.append(("Interrupted. Saved the best scheme so far to" if result.interrupted else "Saved to") + f" {file}.")
    data = {"file": file, "interrupted": result.interrupted, "history": history, "report": report.as_dict()}
    return "\n".join(lines), data | ({} if result.cost is None else {"cost": result.cost})
