"""Writing files so that a failure leaves the old one, or none."""

import errno
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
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

    A file replaces a file and a folder replaces a folder, never one the other. What a symbolic
    link points to is replaced, and not the link. The new file has the old one's permissions.
    """
    target, scratch = Path(os.path.realpath(path)), None
    try:
        if target.exists() and not (target.is_file() or target.is_dir()):
            raise InputError(f"{path}: it is a device or a pipe. Give the name of a file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        scratch = Path(tempfile.mkdtemp(prefix=SCRATCH_PREFIX, dir=target.parent))
        draft = scratch / f"new{''.join(Path(path).suffixes[-2:])}"
        yield draft
        if target.exists() and draft.is_dir() == target.is_dir():
            _copy_permissions(target, draft)
        if draft.is_dir() and target.is_dir():
            target.rename(scratch / "old")
        draft.replace(target)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EFBIG, errno.EDQUOT)
        fix = "Free some space, or choose another path" if is_full else "Choose another path"
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). {fix}."
        ) from error
    finally:
        if scratch is not None:
            if (scratch / "old").exists() and not target.exists():
                (scratch / "old").rename(target)
            shutil.rmtree(scratch, ignore_errors=True)


def _copy_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    with suppress(OSError, AttributeError):  # Not every user, or system, can give a file away.
        os.chown(new, status.st_uid, status.st_gid)
    shutil.copymode(old, new)


@contextmanager
def exclusively(path: PathLike, when_waiting: Callable[[], None]) -> Iterator[None]:
    """Keep other processes that do the same from changing a file. The lock ends with the process.

    The lock is a hidden file beside it. That stays, since removing it would let two in at once.
    """
    from filelock import FileLock, Timeout

    target = Path(os.path.realpath(path))
    lock = FileLock(target.with_name(f".{target.name}.lock"))
    try:
        try:
            lock.acquire(timeout=0)
        except Timeout:
            when_waiting()
            lock.acquire()
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). Choose another path."
        ) from error
    try:
        yield
    finally:
        lock.release()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_path(path) as draft:
        draft.write_text(text, encoding="utf-8", newline="")
