"""The main command, against K networks trained one by one and two cold full-batch solves."""

import json
import sys

from _measure import BEAMSIM, compare, process

COMMAND = ("run", "--antennas", "20x10", "--n", "300", "--scheme", "tuned-cppi", "--json")
PLAIN = """
from unittest.mock import patch
from beamsim_cli.main import main

with (
    patch("ckm.mlp._NETWORKS_AT_ONCE", 1),
    patch("beamsim.ppi.softmax._POOLED_ROWS", ()),
    patch("beamsim.ppi.softmax._PILOT_ROWS", 10**9),
):
    main()
"""

ours, plain = process(*BEAMSIM, *COMMAND), process(sys.executable, "-c", PLAIN, *COMMAND)
compare("beamsim run", ours.seconds, "One by one, with cold solves", plain.seconds)
for name, done in (("ours", ours), ("plain", plain)):
    share = json.loads(done.out)["results"][0]["fraction_of_perfect"]
    print(f"  {name}: {done.peak_gb:.2f} GB, {share:.4f} of perfect.")
