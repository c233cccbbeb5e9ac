"""Recognizing a scheme whose conditions fail only because its coefficients were rounded, as in a printed table."""

from collections.abc import Iterator

import numpy as np

from ..schemes.conditions import TOLERANCE, Conditions
from ..schemes.scheme import Scheme, coefficients_of, conditions_of

_DIGITS = range(3, 14)
"""The decimals, or significant digits, that a table may have."""
_SLACKS = (3.0, 1.0, 0.3, 0.1)
"""Tolerances to try, in units of the last digit."""


def _last_digit(scheme: Scheme) -> float | None:
    """The size of the last digit that the coefficients were rounded to, if they seem to have been."""
    values = np.concatenate([np.ravel(x) for x in coefficients_of(scheme)]).tolist()
    for digits in _DIGITS:
        if all(float(f"{x:.{digits}e}") == x for x in values):
            return 10.0**-digits
    return None


def rank(facts: Conditions) -> tuple[int, int, bool]:
    """By which one reading of a scheme has more than another."""
    return facts.order, facts.truncation_order, facts.postprocessable


def readings(scheme: Scheme) -> Iterator[Conditions]:
    """The scheme's conditions at the tolerances that its rounding explains, the most generous first; then as usual."""
    plain = conditions_of(scheme)
    digit, seen = None if plain.exact else _last_digit(scheme), {rank(plain)}
    for slack in _SLACKS if digit else ():
        facts = conditions_of(scheme, max(slack * (digit or 0), TOLERANCE))
        if rank(facts) > rank(plain) and rank(facts) not in seen:
            seen.add(rank(facts))
            yield facts
    yield plain


def rounding_note(scheme: Scheme) -> str | None:
    """What to tell the user, if rounding has cost this scheme its order."""
    *generous, plain = readings(scheme)
    if not generous or generous[0].order <= plain.order:
        return None
    return (
        f"The coefficients seem to be rounded: the conditions for order {generous[0].order} hold only to a relative "
        f"{generous[0].tolerance:.0e}. rationalize(scheme), or jaxeis analyze --exact, makes them hold exactly."
    )
