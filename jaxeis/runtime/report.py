"""What the logger `jaxeis` says while a solve is compiled."""

import logging
from collections.abc import Iterable
from pathlib import Path

from jax.extend import source_info_util
from jax.extend.core import JaxprEqn

logger = logging.getLogger("jaxeis")
_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]


def place(equations: Iterable[JaxprEqn]) -> str:
    """A phrase with the line of the user's code that made the first of them to have one. It may be empty."""
    lines = (source_info_util.summarize(x.source_info) for x in equations)
    return next((f", at {line}" for line in lines if line and not line.startswith(_PACKAGE)), "")


def ran(subject: str, reason: str, native: bool = False) -> None:
    logger.info("The %s runs %s, because %s.", subject, "as native code" if native else "on XLA", reason)


def switches_left_out(reason: str, sites: Iterable[JaxprEqn]) -> None:
    logger.info("This derivative lacks the terms for switches in f%s, because %s.", place(sites), reason)
