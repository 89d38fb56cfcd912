"""Lines of text, however they were saved."""

import codecs
import gzip
import io
import zlib
from collections.abc import Generator
from pathlib import Path

from beamsim.base.errors import InputError

MAX_LINE_CHARACTERS = 16_000_000
MAX_EXPANSION = 250
"""A gzip file may grow to this many times its size, or to 16 MB if that is more."""

_BLOCK_CHARACTERS = 65_536
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_lines(path: Path) -> Generator[str, None, None]:
    """Stream a text file that may be gzipped, in UTF-8, UTF-16 or UTF-32, with any line ending.

    Only ASCII names and numbers are ever interpreted, so a legacy code page need not be
    identified: its other bytes pass through as escapes.
    """
    try:
        with path.open("rb") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            room = max(MAX_LINE_CHARACTERS, MAX_EXPANSION * path.stat().st_size)
            encoding = _encoding(stream.peek(256)[:256])
            with io.TextIOWrapper(stream, encoding, errors="surrogateescape") as text:
                while block := text.read(_BLOCK_CHARACTERS):
                    rest = text.readline(MAX_LINE_CHARACTERS)
                    room -= len(block) + len(rest)
                    if room < 0 or len(rest) == MAX_LINE_CHARACTERS:
                        raise InputError(
                            f"{path}: it has a line of over {MAX_LINE_CHARACTERS:,} characters, or "
                            f"unpacks to over {MAX_EXPANSION} times its size. Check and unpack it."
                        )
                    yield from io.StringIO(block + rest)
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise InputError(f"{path}: truncated or damaged ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if head.count(0) > len(head) / 4:
        return "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    return "utf-8-sig"
