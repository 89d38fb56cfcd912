"""A user's own map or scheme: its name, its errors, and whether its code has changed."""

import hashlib
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

from beamsim.base.errors import InputError

_LIBRARY = ("builtins", "abc", "typing", "beamsim", "ckm", "codebooks", "torch", "sklearn")


def name_of(own: Any) -> str:
    """Its attribute `name`, or else the name of the function or of the class."""
    if isinstance(own, partial) and not hasattr(own, "name"):
        return name_of(own.func)
    return str(getattr(own, "name", None) or getattr(own, "__name__", type(own).__name__))


@contextmanager
def blaming(what: str, own: object) -> Iterator[None]:
    """Turn an error in a user's code into one message, which names `what` and its last own line."""
    try:
        yield
    except Exception as error:
        file = source_file(own)
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if Path(f.filename) == file
        ]
        where = f" ({file.name}, line {lines[-1]})" if file and lines else ""
        raise InputError(f"{what} raised {type(error).__name__}{where}: {error}") from error


def source_file(own: object) -> Path | None:
    """The file that defines a function, or an object's class. A notebook has none."""
    return next(iter(source_files(own)), None)


def source_files(own: object) -> list[Path]:
    """That file, and those of the user's own classes from which the class inherits."""
    if isinstance(own, partial):
        return source_files(own.func)
    classes = (own if isinstance(own, type) else type(own)).__mro__
    users = [kind for kind in classes if kind.__module__.partition(".")[0] not in _LIBRARY]
    members = [own, *(member for kind in users for member in vars(kind).values())]
    functions = (getattr(member, "__func__", member) for member in members)
    files = (Path(f.__code__.co_filename) for f in functions if isinstance(f, FunctionType))
    return [file for file in dict.fromkeys(files) if file.is_file()]


def code_digest(own: object) -> str:
    """A hash of its source files. It cannot show a change in anything that those import or load."""
    return hashlib.sha256(b"".join(file.read_bytes() for file in source_files(own))).hexdigest()
