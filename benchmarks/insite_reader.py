"""Reading one Wireless InSite paths file, against DeepMIMO's parser.

Give a nine-column paths.p2m, or none for one made from the bundled site.
"""

import contextlib
import io
import sys
import tempfile
import tracemalloc
from pathlib import Path

from deepmimo.converters.wireless_insite.p2m_parser import paths_parser

from _measure import compare, timed
from beamsim_datasets import load_site

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))
from foreign_files import p2m_text

with tempfile.TemporaryDirectory() as folder:
    file = Path(sys.argv[1] if sys.argv[1:] else f"{folder}/etoile.paths.p2m")
    if not sys.argv[1:]:
        etoile = load_site("etoile")
        file.write_text(p2m_text(etoile[etoile.covered][::2], comments=21), newline="")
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
