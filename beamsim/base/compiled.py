"""Compiling inner loops with numba. Import this late, since numba takes a while to load.

A function is compiled on its first call and then kept on disk. It runs without Python's lock, so
`threads.for_each` can give each core a share of the work.
"""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

import numba
from numba.core import event

Function = TypeVar("Function", bound=Callable[..., Any])

ARITHMETIC: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract", "arcp"}}
"""A division by zero gives infinity, as in NumPy. Products and sums may be fused, and a division
may become a product, which changes only the last bit."""


def compiled(function: Function) -> Function:
    """The function in machine code."""
    return numba.njit(cache=True, nogil=True, **ARITHMETIC)(function)


def lean(function: Function) -> Function:
    """The same, for one that makes no array. It does not count references to those that it gets.

    Counting takes a locked instruction for each array at each call, which can outweigh the work.
    """
    return numba.njit(cache=True, nogil=True, _nrt=False, **ARITHMETIC)(function)


def inlined(function: Function) -> Function:
    """The same, for a small function that other compiled ones call in their innermost loops."""
    return numba.njit(inline="always", **ARITHMETIC)(function)


@cache
def _say_why_the_user_waits() -> None:
    logging.getLogger("beamsim").warning(
        "Compiling beamsim's inner loops. This takes up to a minute, and happens only once."
    )


class _Notice(event.Listener):
    def on_start(self, event: Any) -> None:
        if event.data["dispatcher"].py_func.__module__.startswith("ckm."):
            _say_why_the_user_waits()

    def on_end(self, event: Any) -> None:
        """Nothing is said then."""


event.register("numba:compile", _Notice())
