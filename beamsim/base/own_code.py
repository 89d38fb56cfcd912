"""A user's own map or scheme: its name, its errors, and whether its code has changed."""

import hashlib
import inspect
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

from beamsim.base.errors import InputError

_PLAIN = (str, bytes, int, float, complex, type(None))
_DEEPEST = 8  # Chosen: how many references deep a digest follows.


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
    if isinstance(own, partial):
        return source_file(own.func)
    kind = own if isinstance(own, type) else type(own)
    members = [own] if isinstance(own, FunctionType) else vars(kind).values()
    files = (Path(f.__code__.co_filename) for f in members if isinstance(f, FunctionType))
    return next((file for file in files if file.is_file()), None)


def code_digest(own: object) -> str:
    """Changes with the code and the settings, and with the helpers and constants of its file.

    Comments and layout do not count. Nor do imported modules, or files that the code reads.
    """
    return hashlib.sha256("\n".join(_contents(own, _DEEPEST)).encode()).hexdigest()[:20]


def _contents(value: Any, depth: int) -> Iterator[str]:
    if isinstance(value, _PLAIN) or not depth:
        yield repr(value) if depth else ""
    elif hasattr(value, "tobytes") and not isinstance(value, type):
        yield hashlib.sha256(value.tobytes()).hexdigest()
    elif isinstance(value, set | frozenset):
        yield from sorted("".join(_contents(item, depth - 1)) for item in value)
    else:
        for part in _parts(value):
            yield from _contents(part, depth - 1)


def _parts(value: Any) -> list[Any]:
    """What a value that is not plain consists of."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, dict):
        return [*map(str, value), *value.values()]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, FunctionType):
        used = [value.__globals__.get(name) for name in _names(value.__code__)]
        used += [cell.cell_contents for cell in value.__closure__ or ()]
        own = [item for item in used if _belongs_with(item, value)]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, *own]
    if isinstance(value, type):
        members = {
            k: v
            for k, v in vars(value).items()
            if k == "__init__" or k == "__call__" or k[:2] != "__"
        }
        return [members] if _is_users(value) else [value.__name__]
    return [] if inspect.ismodule(value) else [type(value), getattr(value, "__dict__", None)]


def _names(code: CodeType) -> list[str]:
    inner = (name for part in code.co_consts if isinstance(part, CodeType) for name in _names(part))
    return [*code.co_names, *inner]


def _belongs_with(item: object, function: FunctionType) -> bool:
    """Whether something that a function refers to is a constant, or is defined in its module."""
    if isinstance(item, FunctionType | type):
        return item is not function and item.__module__ == function.__module__
    return isinstance(item, (*_PLAIN, tuple)) or hasattr(item, "tobytes")


def _is_users(kind: type) -> bool:
    return kind.__module__.partition(".")[0] not in ("builtins", "beamsim", "ckm", "codebooks")
