"""`codebooks.InputError` and `codebooks.InputWarning` are public names of the shared classes."""

from beamsim.base.errors import InputError, InputWarning

__all__ = ["InputError", "InputWarning"]
