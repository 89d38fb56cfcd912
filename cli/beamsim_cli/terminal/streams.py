"""Consoles that are not UTF-8."""

import codecs
import io
import sys

_SPELLINGS = {"≤": "<=", "±": "+-", "λ": "lambda", "κ": "kappa", "°": " deg", "−": "-", "×": "x"}
_SPELLINGS |= {"©": "(c)", "µ": "u", "²": "2"}


def tolerate_any_encoding() -> None:
    """Never fail on a character that a stream cannot encode."""
    codecs.register_error("beamsim", _substitute)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="beamsim")


def printable(text: str) -> str:
    """Our symbols as standard output can show them, so that a table is laid out as it prints."""
    encoding = sys.stdout.encoding or "utf-8"
    return "".join(c if c.encode(encoding, "ignore") else _SPELLINGS.get(c, c) for c in text)


def _substitute(error: UnicodeError) -> tuple[bytes, int]:
    """Our symbols are spelled out, a file name's bytes pass through, and the rest is escaped."""
    assert isinstance(error, UnicodeEncodeError)
    character = error.object[error.start]
    handler = "surrogateescape" if "\udc80" <= character <= "\udcff" else "backslashreplace"
    return _SPELLINGS.get(character, character).encode("ascii", handler), error.start + 1
