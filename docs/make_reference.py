"""Write reference.md from the docstrings, which griffe parses: `python docs/make_reference.py`."""

import argparse
import inspect
import re
from pathlib import Path

import griffe

import jaxeis
import jaxeis.diffrax
import jaxeis.plot
from jaxeis.analysis.propagation import ErrorHistory, GrowthBound
from jaxeis.cli import _parser

PAGE = Path(__file__).with_name("reference.md")
GROUPS = {
    "Solving": "solve Solution Event Status SolveWarning odeint",
    "Schemes": "Scheme get_scheme list_schemes runge_kutta multistep adams_bashforth rationalize",
    "Files": "save_scheme load_scheme SchemeFileError",
    "Sweeps": "convergence Study compare Comparison Problem get_problem list_problems",
    "Analysis": "analyze Report truncation_vector spectral_radius step_matrix",
    "How errors travel": "solution_operator growth_bound duhamel_error",
    "Learning": "learn Learned parametrize",
}
# Results that are reached through their functions, and have no public name of their own.
RESULTS = {"growth_bound": GrowthBound, "duhamel_error": ErrorHistory}


def table(header: list[str], rows: list[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(" ".join(x.split()).replace("|", r"\|") for x in row) + " |" for row in lines)


def code(names: str) -> str:
    return ", ".join(f"`{name.strip()}`" for name in names.split(","))


def described(item: object) -> list[str]:
    """The paragraphs and tables of a docstring."""
    text, parts = inspect.getdoc(item) or "", []
    text = re.sub(r"(?m)^    (\w+(?:, \w+)+):", lambda x: f"    {x[1].replace(' ', '')}:", text)
    for section in griffe.Docstring(text).parse(
        "google", warnings=False, returns_multiple_items=False, returns_named_value=False
    ):
        kind = section.kind.value
        if kind == "text":
            parts.append(section.value)
        elif kind in ("parameters", "attributes"):
            header = ["argument" if kind == "parameters" else "field", "meaning"]
            parts.append(table(header, [[code(x.name), x.description] for x in section.value]))
        elif kind == "returns":
            parts += [f"**Returns:** {x.description}" for x in section.value]
        elif kind == "raises":
            parts += [f"**Raises** `{x.annotation}`: {x.description}" for x in section.value]
        else:
            raise ValueError(f"The docstring of {item} has a section of the kind {kind}, which has no layout here.")
    return parts


def signature(name: str, function: object) -> str:
    """Without the annotations, which say less than the table below it."""
    given = inspect.signature(function).parameters.values()  # type: ignore[arg-type]
    plain = [x.replace(annotation=x.empty) for x in given if x.name != "self"]
    lines = [f"{name}("]
    for word in str(inspect.Signature(plain))[1:].split(" "):
        lines += ["   "] * (len(lines[-1]) + len(word) > 100)
        lines[-1] += word if lines[-1].endswith("(") else f" {word}"
    return "```text\n" + "\n".join(lines) + "\n```"


def entry(name: str, item: object) -> list[str]:
    parts = [f"### `{name}`"]
    if not inspect.isclass(item) or item in (jaxeis.Scheme, jaxeis.Event, jaxeis.Problem, jaxeis.diffrax.EIS):
        parts.append(signature(name, item.__init__ if inspect.isclass(item) else item))
    parts += described(item) + (described(RESULTS[name]) if name in RESULTS else [])
    if item is jaxeis.Status:
        rows = [[code(x.name), str(x.value), str(x)] for x in jaxeis.Status]
        return [*parts, table(["status", "code", "cause and cure"], rows)]
    members = vars(item).items() if inspect.isclass(item) and item is not jaxeis.diffrax.EIS else ()
    rows = [
        [code("sol(t)" if key == "__call__" else key + "()" * inspect.isfunction(x)), x.__doc__]
        for key, x in members
        if (inspect.isfunction(x) or isinstance(x, property)) and x.__doc__ and (key[0] != "_" or key == "__call__")
    ]
    return parts + [table(["member", "meaning"], rows)] * bool(rows)


def commands() -> list[str]:
    (found,) = (x for x in _parser()._actions if isinstance(x, argparse._SubParsersAction))
    parts = [
        "## Commands",
        "`jaxeis COMMAND`, or `python -m jaxeis COMMAND`, works in float64. Defaults are in brackets.",
    ]
    for name, parser in found.choices.items():
        rows = []
        for action in parser._actions[1:]:
            value = action.metavar or "|".join(action.choices or [action.dest.upper()])
            value = " ".join(value) if isinstance(value, tuple) else value + " ..." * (action.nargs == "+")
            rows.append([f"`{' '.join([*action.option_strings, *[value] * (action.nargs != 0)])}`", action.help])
        head, _, examples = parser.epilog.partition("examples:\n")
        parts += [f"### `jaxeis {name}`", f"{parser.description} {head}".strip(), table(["option", "meaning"], rows)]
        parts += [f"```sh\n{inspect.cleandoc(examples).replace(chr(10) + '  ', chr(10))}\n```"] * bool(examples)
    return parts


def page() -> str:
    groups = {title: {name: getattr(jaxeis, name) for name in names.split()} for title, names in GROUPS.items()}
    if missing := set(jaxeis.__all__).difference(*groups.values()):
        raise ValueError(f"Add these public names to GROUPS: {', '.join(sorted(missing))}.")
    for title, module in (("Figures", jaxeis.plot), ("Diffrax", jaxeis.diffrax)):
        groups[title] = {f"{module.__name__.partition('.')[2]}.{x}": getattr(module, x) for x in module.__all__}
    links = [
        [title, ", ".join(f"[`{x}`](#{x.lower().replace('.', '')})" for x in each)] for title, each in groups.items()
    ]
    parts = [
        "# Reference",
        "Every public name of `jaxeis`, and [the commands](#commands). This page is made from the docstrings by\n"
        "`python docs/make_reference.py`, so change those and not this.",
        table(["topic", "names"], links),
    ]
    for title, items in groups.items():
        parts += [f"## {title}", *(part for name, item in items.items() for part in entry(name, item))]
    return "\n\n".join([*parts, *commands()]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
