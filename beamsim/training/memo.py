"""Work that schemes share, done once but billed to each."""

import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any, TypeVar

T = TypeVar("T")


@dataclass
class _Entry:
    value: Any = None
    own_seconds: float = 0.0
    uses: set[Hashable] = field(default_factory=set)


class Memo:
    """Results by key. `seconds` is what one would have cost alone, so times stay comparable."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, _Entry] = {}
        self._running: list[_Entry] = []

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._entries:
            entry, start = _Entry(), time.perf_counter()
            self._running.append(entry)
            try:
                entry.value = compute()
            finally:
                self._running.pop()
            elapsed = time.perf_counter() - start
            entry.own_seconds += elapsed
            self._entries[key] = entry
            if self._running:
                self._running[-1].own_seconds -= elapsed
        if self._running:
            self._running[-1].uses |= {key, *self._entries[key].uses}
        return self._entries[key].value

    def seconds(self, key: Hashable) -> float:
        return sum(self._entries[used].own_seconds for used in {key, *self._entries[key].uses})
