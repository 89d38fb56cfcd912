"""Help and a usage error, against importing torch."""

import sys

from _measure import BEAMSIM, compare, process

torch_s = min(process(sys.executable, "-c", "import torch").seconds for _ in range(2))
for line, status in (("--help", 0), ("run --antennas 20x", 2)):
    seconds = min(process(*BEAMSIM, *line.split(), status=status).seconds for _ in range(5))
    compare(f"beamsim {line}", seconds, "import torch", torch_s)
