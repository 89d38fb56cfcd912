"""Reading one Wireless InSite paths file, against DeepMIMO's parser.

Give a nine-column paths.p2m, or none for one made from the bundled site.
"""

import contextlib
import io
import sys
import tempfile
import tracemalloc
from pathlib import Path

import numpy as np
from deepmimo.converters.wireless_insite.p2m_parser import paths_parser

from _measure import compare, timed
from beamsim_datasets import Site, load_site


def write_p2m(site: Site, path: Path) -> None:
    paths, point = site.paths, "{:.4f} {:.4f} {:.4f}".format
    angles = [values for name, values in sorted(paths.arrays().items()) if name.endswith("_rad")]
    angles = np.degrees(angles)[[1, 0, 3, 2]]
    lines, counts = ["# interactions"] * 21 + [str(len(site))], paths.counts
    for receiver, position in enumerate(site.positions_m):
        lines += [f"{receiver + 1} {counts[receiver]}", "-100 1e-7 1e-8"]
        for i, gain in enumerate(paths.gain[receiver, : counts[receiver]]):
            steps = ["R" if d == "1" else "D" for d in str(paths.interactions[receiver, i] or "")]
            values = [20 * np.log10(abs(gain)), np.angle(gain, deg=True)]
            values += [paths.delay_s[receiver, i], *angles[:, receiver, i]]
            lines += [f"{i + 1} {len(steps)} " + " ".join(f"{value:.6g}" for value in values)]
            lines += ["-".join(["Tx", *steps, "Rx"]), point(*site.transmitter_m)]
            lines += [point(*position)] * (len(steps) + 1)
    path.write_text("\n".join(lines) + "\n")


with tempfile.TemporaryDirectory() as folder:
    file = Path(sys.argv[1] if sys.argv[1:] else f"{folder}/etoile.paths.p2m")
    if not sys.argv[1:]:
        etoile = load_site("etoile")
        write_p2m(etoile[etoile.covered][::2], file)
    readers = (lambda: load_site(file, traced_power_dbm=0), lambda: paths_parser(str(file)))
    seconds, peak_mb = [], []
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        for read in readers:
            seconds.append(timed(read, 2)[0])
            tracemalloc.start()
            read()
            peak_mb.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
    compare(f"InSite, {file.stat().st_size / 1e6:.0f} MB", seconds[0], "DeepMIMO", seconds[1])
    print("  Peak memory: ours {:.0f} MB, theirs {:.0f} MB.".format(*peak_mb))
