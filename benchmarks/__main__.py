"""Run every benchmark, or those named. Each prints its tables, and writes JSON and plots to results/."""

import argparse
import time
from importlib import import_module

import jax

PARTS = [
    "everyday",
    "arrays",
    "derivatives",
    "equal_steps",
    "instability",
    "models",
    "stiff",
    "networks",
    "falling",
    "evaluations",
    "tight",
    "tailoring",
    "wild",
    "accuracy",
    "growth",
    "snapshot",
    "release",
]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument(
        "--files", nargs="+", default=[], help="for accuracy: more schemes; EIS+ ones are post-processed"
    )
    parser.add_argument("--sbml", nargs="+", default=[], metavar="FILE:END", help="for networks: models and end times")
    parser.add_argument("--against", metavar="FOLDER", help="for release: the other checkout")
    sets = ["validation", "held_out"]
    parser.add_argument("--problems", choices=sets, default="held_out", help="for accuracy: choose on validation")
    parser.add_argument("--store", action="store_true", help="for snapshot: keep today's figures as the new ones")
    options = parser.parse_args()
    arguments = {"accuracy": (options.files, options.problems), "snapshot": (options.store,)}
    arguments |= {"networks": (options.sbml,), "release": (options.against,)}
    parts = options.parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(unknown)}. Choose from: {', '.join(PARTS)}.")
    jax.config.update("jax_enable_x64", True)
    for part in parts:
        begun, module = time.perf_counter(), import_module(f"{__package__}.{part}")
        print(f"\n== {part}: {module.__doc__}", flush=True)
        module.main(*arguments.get(part, ()))
        print(f"It took {time.perf_counter() - begun:.0f} s.", flush=True)
        jax.clear_caches()


main()
