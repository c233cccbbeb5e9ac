"""The `jaxeis` command. Each subcommand is a module with `configure(parser)` and `run(options)`."""

import argparse
import json
import math
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any, NoReturn

import jax

from .. import __version__
from . import analyze, converge, learn, paper, schemes

_COMMANDS = {"paper": paper, "schemes": schemes, "analyze": analyze, "converge": converge, "learn": learn}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"jaxeis: error: {message}. See '{self.prog} --help'.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="jaxeis", description="Error inhibiting block one-step ODE schemes, in float64.")
    parser.add_argument("--version", action="version", version=f"jaxeis {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, module in _COMMANDS.items():
        summary, _, examples = str(module.__doc__).partition("\n\n")
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=examples,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        module.configure(command)
        command.add_argument("--json", action="store_true", help="print JSON in place of a table")
    return parser


def _strict(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _tell(kind: str, message: object) -> None:
    print(f"jaxeis: {kind}: {' '.join(str(message).split())}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    options = _parser().parse_args(argv)
    try:
        with jax.enable_x64(True), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_: _tell("warning", message)  # type: ignore[assignment,misc]
            text, data = _COMMANDS[options.command].run(options)
        print(json.dumps(_strict(data), indent=2) if options.json else text, flush=True)
    except KeyboardInterrupt:
        _tell("error", "interrupted.")
        return 130
    except BrokenPipeError:  # The reader, such as `head`, has all that it wants.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except Exception as error:  # A user's own f can raise anything.
        ours = isinstance(error, ValueError | TypeError | OSError | ImportError)
        _tell("error", error if ours else f"{type(error).__name__}: {error}")
        return 1
    return 0
