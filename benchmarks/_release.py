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
# A release may not read our site format, so it writes its own file from plain arrays.
CONVERT = """
import sys, numpy as np, beamsim_datasets as d, ckm
arrays = dict(np.load(sys.argv[1]))
fields = {name: arrays.pop(name) for name in ("positions_m", "transmitter_m")}
d.save_site(d.Site(**fields, paths=ckm.Multipath(**arrays)), sys.argv[2])
"""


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


def give_our_site(release: Path) -> None:
    """Replace the release's bundled site by ours."""
    import numpy as np

    from beamsim_datasets import load_site

    site, arrays = load_site("etoile"), release / "site.npz"
    np.savez(
        arrays,
        positions_m=site.positions_m,
        transmitter_m=site.transmitter_m,
        **site.paths.arrays(),
    )
    bundled = release / "datasets" / "beamsim_datasets" / "bundled" / "etoile.h5"
    inside(release, sys.executable, "-c", CONVERT, str(arrays), str(bundled))
