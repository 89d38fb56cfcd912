"""Running an earlier release beside this checkout."""

import io
import os
import subprocess
import sys
import tarfile
from pathlib import Path

from _measure import Process, process

CHECKOUT = Path(__file__).resolve().parent.parent
RELEASE = "ca0209a"


def inside(tree: Path, *command: str) -> Process:
    """Run a command on the code in `tree`, with no setting of threads."""
    settings = ("OMP_", "GOMP_", "KMP_", "MKL_", "OPENBLAS_")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(settings)}
    environment["PYTHONPATH"] = os.pathsep.join(
        str(tree / part) for part in ("", "cli", "datasets")
    )
    return process(*command, env=environment, cwd=tree)


def unpack_release(release: str, folder: Path) -> None:
    try:
        archive = subprocess.run(
            ["git", "-C", CHECKOUT, "archive", release], capture_output=True, check=True
        )
    except (OSError, subprocess.CalledProcessError):
        print(f"Skipped: this is not a git checkout that holds commit {release}.")
        sys.exit()
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
