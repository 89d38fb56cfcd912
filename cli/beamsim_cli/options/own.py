"""A user's own method on the command line, named as FILE.py:NAME."""

import runpy
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from beamsim.base.errors import InputError, check_choice
from beamsim.base.own_code import blaming, name_of


def with_own_code(flag: str, text: str) -> list[Any]:
    """The items of a list. Each is a built-in name, or the user's object that it names."""
    items: list[Any] = []
    for item in dict.fromkeys(item.strip() for item in text.split(",")):
        file, _, name = item.rpartition(":")
        if item.endswith(".py"):
            raise InputError(f"{flag}: {item} names only a file. Give {item}:NAME.")
        if file.endswith(".py"):
            defined = _defined_in(Path(file))
            check_choice(f"{flag} {file}", name, defined)
            items.append(_instance(defined[name]))
        else:
            items.append(item)
    return items


def own_methods(files: Iterable[Path], names: Iterable[str]) -> list[Any]:
    """Those of the files' objects that have these names."""
    defined = {name_of(value): value for file in files for value in _defined_in(file).values()}
    return [_instance(defined[name]) for name in names if name in defined]


def _defined_in(file: Path) -> dict[str, Any]:
    """Run the file as Python would import it, and return what could be a map or a scheme."""
    if not file.is_file():
        raise InputError(f"{file}: no such file. Give the Python file that defines your method.")
    sys.path.append(str(file.resolve().parent))
    with blaming(str(file), None):
        names = runpy.run_path(str(file.resolve()))
    return {
        k: v
        for k, v in names.items()
        if not k.startswith("__") and (callable(v) or hasattr(v, "fit"))
    }


def _instance(value: Any) -> Any:
    """A class is called without arguments, unless it is one that is made for each run."""
    if any(hasattr(value, method) for method in ("best_beam", "choose_cells", "schedule")):
        return value
    with blaming(f"{name_of(value)}()", None):
        return value() if isinstance(value, type) else value
