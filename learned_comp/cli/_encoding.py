"""Output in any encoding: a character that the stream lacks is spelt out."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager

_HANDLER = "learned-comp-spell-out"
_SIGNS = {"−": "-", "–": "-", "±": "+-", "≤": "<=", "≥": ">=", "×": "x", "·": "*", "²": "^2", "…": "...", "\xa0": " "}


def spelt(character: str) -> str:
    r"""
    >>> spelt("φ"), spelt("≤"), spelt("中")
    ('phi', '<=', '\\u4e2d')
    """
    name = unicodedata.name(character, "")
    if name.startswith(("GREEK SMALL LETTER", "GREEK CAPITAL LETTER")):
        letter = name.partition("LETTER ")[2].partition(" WITH")[0]
        return letter.title() if character.isupper() else letter.lower()
    return _SIGNS.get(character) or character.encode("ascii", "backslashreplace").decode()


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(spelt, error.object[error.start : error.end])), error.end


@contextmanager
def any_encoding() -> Iterator[None]:
    codecs.register_error(_HANDLER, _spell_out)
    before = {stream: stream.errors for stream in (sys.stdout, sys.stderr) if isinstance(stream, io.TextIOWrapper)}
    for stream in before:
        stream.reconfigure(errors=_HANDLER)
    try:
        yield
    finally:
        for stream, errors in before.items():
            stream.reconfigure(errors=errors)
