"""Sharing work between schemes, and between the points of a parameter sweep.

A result is stored under its function and the contents of its arguments. A step that is shared must
therefore be a plain function that reads nothing but its arguments. No key is written by hand, so no
option can be left out of one.
"""

import hashlib
import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

T = TypeVar("T")

_known_keys: WeakKeyDictionary[Any, Hashable] = WeakKeyDictionary()


@dataclass
class _Entry:
    value: Any = None
    own_seconds: float = 0.0
    uses: set[Hashable] = field(default_factory=set)


class Memo:
    """The results of calls so far."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}
        self._running: list[_Entry] = []

    def call(self, function: Callable[..., T], *arguments: Any) -> T:
        """`function(*arguments)`, computed only the first time."""
        return self.timed(function, *arguments)[0]

    def timed(self, function: Callable[..., T], *arguments: Any) -> tuple[T, float]:
        """The same, and the seconds that it would have taken with no work shared."""
        assert "<locals>" not in function.__qualname__, "A closure reads more than its arguments."
        key = function, _key_of(arguments)
        if key not in self._entries:
            entry, start = _Entry(uses={key}), time.perf_counter()
            self._running.append(entry)
            try:
                entry.value = function(*arguments)
            finally:
                self._running.pop()
            elapsed = time.perf_counter() - start
            entry.own_seconds += elapsed
            self._entries[key] = entry
            if self._running:
                self._running[-1].own_seconds -= elapsed
        entry = self._entries[key]
        if self._running:
            self._running[-1].uses |= entry.uses
        return entry.value, sum(self._entries[used].own_seconds for used in entry.uses)


def _key_of(value: Any) -> Hashable:
    """Equal for arrays, containers and frozen dataclasses with equal contents.

    Fields with `compare=False` are left out. An object that can change equals only itself.
    """
    if isinstance(value, np.ndarray) and value.dtype != object:
        digest = hashlib.sha256(np.ascontiguousarray(value).data).digest()
        return value.shape, value.dtype.str, digest
    if isinstance(value, np.ndarray | list | tuple):
        return tuple(map(_key_of, value))
    if isinstance(value, str) and hasattr(value, "__dict__"):  # A name that carries a function.
        return str(value), _key_of(vars(value))
    if isinstance(value, Mapping):
        return _key_of(list(value.items()))
    if is_dataclass(value) and value.__dataclass_params__.frozen:  # type: ignore[union-attr]
        return _key_of_fields(value)
    return value if isinstance(value, Hashable) else _Identity(value)


def _key_of_fields(value: Any) -> Hashable:
    # Dataclasses without `eq` hold the large arrays, so each is digested only once.
    large = not value.__dataclass_params__.eq
    if large and value in _known_keys:
        return _known_keys[value]
    key: Any = type(value), _key_of([getattr(value, f.name) for f in fields(value) if f.compare])
    if large:
        _known_keys[value] = key
    return key


class _Identity:
    """A key that equals only another of the very same object, which it keeps alive."""

    def __init__(self, value: object) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.value is self.value
