"""What libraries raise on a damaged file, as one message."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from beamsim.base.errors import InputError


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    try:
        yield
    except (InputError, Warning):
        raise
    except Exception as error:  # The libraries raise a dozen kinds.
        cause = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(f"{path}: truncated or damaged ({cause}). Copy it again.") from error
