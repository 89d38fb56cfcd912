"""A simulated minute of 200 cars on three masts of three sectors, against them in one cell."""

from _measure import BEAMSIM, compare, process

TRACK = (
    *BEAMSIM,
    "track",
    "--site",
    "helsinki",
    "--tracker",
    "map",
    "--routes",
    "200",
    "--speed",
    "14",
)

process(*TRACK, "--seconds", "0.2")  # Nothing that is timed has to compile.
lone = process(*TRACK, "--transmitter", "1", "--seconds", "60")
for rule, seconds in (("a3", "60"), ("map", "60"), ("a3", "15")):
    network = process(*TRACK, "--sectors", "3", "--handover", rule, "--seconds", seconds)
    print(f"{seconds} s under the rule {rule}: {network.peak_gb:.2f} GB.")
    if seconds == "60":
        compare("Nine cells", network.seconds, "One cell", lone.seconds)
refused = process(
    BEAMSIM[0],
    "-c",
    """
import contextlib, beamsim
with contextlib.suppress(beamsim.InputError):
    beamsim.track("helsinki", beamsim.TrackConfig(routes=5000, sectors=3))
""",
)
print(f"5,000 users are refused in {refused.seconds:.1f} s, with the start of Python.")
