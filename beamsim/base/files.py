"""Writing files so that a failure leaves the old one, or none."""

import os
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from beamsim.base.errors import InputError

PathLike = str | os.PathLike[str]
SCRATCH_PREFIX = ".beamsim-"
_FORMATS = re.compile(
    r"\.(csv|tsv|txt|gz|zip|xlsx?|ods|parquet|np[yz]|mat|(geo)?json|toml|ya?ml|xml|html?|png|jpe?g"
    r"|pdf|svg|onnx|pkl|pickle|pth?|h5)"
)


def check_ending(path: PathLike, ending: str) -> None:
    """Refuse a name that promises another format than `ending`, which is "" for a folder."""
    given = Path(path).suffix.lower()
    if given != ending and _FORMATS.fullmatch(given):
        what, fix = (
            (f"a {ending} file", f"End it in {ending}") if ending else ("a folder", "Drop it")
        )
        raise InputError(f"{path}: this is written as {what}, not as {given} promises. {fix}.")


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to fill with a file or folder, then move that to `path` in one step.

    A file replaces a file and a folder replaces a folder, never one the other.
    """
    target = Path(path)
    scratch = None
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=target.parent))
        draft = scratch / f"new{''.join(target.suffixes[-2:])}"
        yield draft
        if draft.is_dir() and target.is_dir():
            target.rename(scratch / "old")
        draft.replace(target)
    except OSError as error:
        raise InputError(
            f"{target}: cannot be written ({error.strerror or error}). Choose another path."
        ) from error
    finally:
        if scratch is not None:
            if (scratch / "old").exists() and not target.exists():
                (scratch / "old").rename(target)
            shutil.rmtree(scratch, ignore_errors=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")
