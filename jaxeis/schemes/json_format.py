"""Our scheme file, as text. docs/file-format.md describes it."""

import json
import re
from collections.abc import Mapping
from fractions import Fraction
from textwrap import indent
from typing import Any

from .entries import plain_text
from .scheme import Scheme, entries_of

FORMAT, VERSION = "jaxeis-scheme", 2

_COEFFICIENTS = ("c", "A", "B", "R")
_RESERVED = ("format", "version", "name", *_COEFFICIENTS)
_STRING = re.compile(r'("(?:[^"\\]|\\.)*")')


def encode(scheme: Scheme, notes: Mapping[str, str]) -> bytes:
    """One matrix row a line. Floats are written with all their digits, and fractions as strings.

    Only a companion needs version 2, so earlier releases can read any other file.
    """
    reserved = _RESERVED + ("companion",) * (scheme.companion is not None)
    for key, value in notes.items():
        if not (isinstance(key, str) and isinstance(value, str)) or _is_coefficient(key) or key in reserved:
            raise ValueError(f"The note {key!r} must be a string, under a key that the format does not use.")
    head = {"format": FORMAT, "version": 1 if scheme.companion is None else 2, "name": scheme.name, **notes}
    return (_object(scheme, head) + "\n").encode()


def _object(scheme: Scheme, head: Mapping[str, object]) -> str:
    def row(entries: Any) -> str:
        return json.dumps(
            [(int(x) if x.denominator == 1 else str(x)) if isinstance(x, Fraction) else x for x in entries]
        )

    lines = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in head.items()]
    for key in _COEFFICIENTS:
        if (entries := getattr(entries_of(scheme), key)) is not None:
            text = row(entries) if key == "c" else "[\n  " + ",\n  ".join(map(row, entries)) + "\n]"
            lines.append(f'"{key}": {text}')
    if scheme.companion is not None:
        lines.append('"companion": ' + _object(scheme.companion, {"name": scheme.companion.name}))
    return "{\n" + indent(",\n".join(lines), "  ") + "\n}"


def decode(data: bytes, default_name: str) -> Scheme:
    document = _parse(_text(data))
    if not isinstance(document, dict):
        raise ValueError('it must hold one JSON object, with the keys "A", "B" and "c".')
    if document.get("format", FORMAT) != FORMAT:
        raise ValueError(f'"format" is {document["format"]!r}, not "{FORMAT}", so this is no scheme file.')
    version = document.get("version", 2 if isinstance(document.get("companion"), dict) else 1)
    version = int(version) if isinstance(version, str) and re.fullmatch(r"[0-9]{1,9}", version) else version
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise ValueError(f'"version" is {version!r}. It must be a number from 1 to {VERSION}.')
    if version > VERSION:
        raise ValueError(f'"version" is {version}, but this jaxeis reads up to version {VERSION}. Upgrade jaxeis.')
    if version < 2 and isinstance(second := document.get("companion"), dict) and "A" in second:
        raise ValueError('a "companion" needs "version": 2.')
    return _scheme(document, default_name, has_companion=version >= 2)


def _scheme(document: dict[str, Any], default_name: str | None, has_companion: bool) -> Scheme:
    """In version 1, "companion" is a note like any other."""
    for key, value in document.items():
        # A misspelt "R" must not be dropped in silence: the scheme would run, and be wrong.
        if key not in _RESERVED and (
            _is_coefficient(key) or isinstance(value, list) and value and isinstance(value[0], list)
        ):
            raise ValueError(
                f'the key "{key}" is unknown. Coefficients go under "A", "B", "c" and "R"; '
                "the authors' D and A are our A and B."
            )
    for key in ("A", "B", "c"):
        if document.get(key) is None:
            raise ValueError(f'the key "{key}" is missing. A scheme needs "A", "B" and "c".')
    name = document.get("name", default_name)
    if not isinstance(name, str | None):
        raise ValueError('"name" must be a string.')
    companion = _companion(document) if has_companion else None
    return Scheme(document["A"], document["B"], document["c"], document.get("R"), name, companion=companion)


def _companion(document: dict[str, Any]) -> Scheme | None:
    for key, value in document.items():
        if key != "companion" and isinstance(value, dict) and "A" in value:
            raise ValueError(f'the key "{key}" is unknown. A second scheme goes under "companion".')
    if (given := document.get("companion")) is None:
        return None
    if not isinstance(given, dict) or "companion" in given:
        raise ValueError('"companion" must be one JSON object, with the keys "A", "B" and "c" and no companion.')
    try:
        return _scheme(given, None, has_companion=False)
    except ValueError as error:
        raise ValueError(f'in "companion", {error}') from None


def _is_coefficient(key: str) -> bool:
    return key.strip().lower() in ("a", "b", "c", "r", "d")


def _text(data: bytes) -> str:
    try:
        return data.decode(json.detect_encoding(data)).strip("\ufeff\x1a")
    except UnicodeDecodeError as error:
        raise ValueError(f"byte {error.start} is not UTF-8 or UTF-16 text. Save the file as UTF-8.") from None


def _parse(text: str) -> Any:
    if not text.strip():
        raise ValueError("the file is empty.")
    if '"' not in text:
        text = re.sub("[\u201c\u201d]", '"', text)
    # Typeset signs are mended between strings, where JSON has no room for them. Entries mend their own.
    parts = _STRING.split(text)
    parts[::2] = map(plain_text, parts[::2])
    text = "".join(parts)
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        keys = re.findall(r'"(\w+)"\s*:', text[: error.pos])
        place = f"line {error.lineno}, column {error.colno}" + (f', after the key "{keys[-1]}"' if keys else "")
        hint = ' Put a fraction in quotes: "1/2".' if re.match(r"/\s*\d", text[error.pos :]) else ""
        if cause := _common_slip(text, error.pos):
            raise ValueError(cause) from None
        raise ValueError(f"it is not valid JSON at {place}: {error.msg}.{hint}") from None
    except RecursionError:
        raise ValueError("it is nested too deeply to be a scheme.") from None


def _common_slip(text: str, position: int) -> str | None:
    """What people add to JSON that it has no room for, if that is where reading stopped."""
    before, after = text[:position].rstrip(), text[position:].lstrip()
    if after.startswith(("```", "~~~")):
        cause = "a Markdown fence. Remove the fence, and keep what is inside it."
    elif after.startswith(("//", "/*", "#", "%")):
        cause = 'a comment, which JSON does not allow. Remove it, or make it a key such as "note".'
    elif re.match(r",\s*[]}]", after) or before.endswith(",") and after.startswith(("]", "}")):
        cause, position = (
            "a trailing comma, which JSON does not allow. Remove it.",
            position if after[0] == "," else len(before),
        )
    elif fence := re.search(r"^ *(```|~~~)", text, re.M):
        cause, position = "a Markdown fence. Keep only what is inside it.", fence.start()
    else:
        return None
    return f"line {text.count(chr(10), 0, position) + 1} has {cause}"


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    document: dict[str, Any] = {}
    for key, value in pairs:
        if key in document:
            raise ValueError(f'the key "{key}" appears twice. Remove one.')
        document[key] = value
    return document
