"""Lines of text, however they were saved."""

import gzip
import io
import zlib
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any

from beamsim.base.errors import InputError

MAX_LINE_CHARACTERS = 16_000_000
MAX_EXPANSION = 250
"""A gzip file may grow to this many times its size, or to 16 MB if that is more."""

_BLOCK_CHARACTERS = 65_536
# A table holds too few words to tell one legacy code page from another. Latin-1 reads any bytes.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252", "latin_1"]


def read_lines(path: Path) -> Generator[str, None, None]:
    """Stream a text file that may be gzipped, in Unicode or Windows-1252, with any line ending."""
    with _unpacked(path) as stream:
        status = path.stat()
        encoding = _encoding(path.resolve(), status.st_size, status.st_ctime_ns, status.st_mtime_ns)
        with io.TextIOWrapper(stream, encoding) as text:
            while block := text.read(_BLOCK_CHARACTERS):
                rest = text.readline(MAX_LINE_CHARACTERS)
                if len(rest) == MAX_LINE_CHARACTERS:
                    raise _too_large(path)
                yield from io.StringIO(block.removeprefix("\ufeff") + rest)


@lru_cache(maxsize=16)
def _encoding(path: Path, size: int, *changed: int) -> str:
    """A file is opened several times, so this is kept until the file has `changed`."""
    from charset_normalizer import from_bytes

    room = max(MAX_LINE_CHARACTERS, MAX_EXPANSION * size)
    content = bytearray()
    with _unpacked(path) as stream:
        while len(content) <= room and (block := stream.read(1 << 24)):
            content += block
    if len(content) > room:
        raise _too_large(path)
    # Numbers look like noise to the library, so no amount of noise may rule an encoding out.
    found = from_bytes(content, cp_isolation=_ENCODINGS, threshold=10, preemptive_behaviour=False)
    return min(found, key=_strangeness).encoding


def _strangeness(reading: Any) -> tuple[bool, bool, bool]:
    """The library ranks readings as prose. A table is far likelier in UTF-8 than in UTF-16."""
    name = reading.encoding
    return "\0" in str(reading)[:100], name != "utf_8", name.startswith("utf")


@contextmanager
def _unpacked(path: Path) -> Iterator[Any]:
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise InputError(f"{path}: truncated or damaged ({error}). Copy it again.") from error
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from error


def _too_large(path: Path) -> InputError:
    return InputError(
        f"{path}: it has a line of over {MAX_LINE_CHARACTERS:,} characters, or unpacks to over "
        f"{MAX_EXPANSION} times its size. Check and unpack it."
    )


def first_text(path: Path) -> str:
    """The first few thousand characters, by which a kind of file is recognised."""
    text = ""
    with closing(read_lines(path)) as lines:
        while len(text) < 4096 and (line := next(lines, "")):
            text += line[:4096]
    return text
