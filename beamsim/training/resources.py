"""Refusing at once what this machine cannot do."""

from beamsim.base.memory import check_memory


def check_training_fits(
    labelled: int, unlabelled: int, features: int, beams: int, teachers: int
) -> None:
    """Features are held twice, the solver keeps about 35 copies of θ, and λ a few label rows."""
    rows = labelled + unlabelled
    columns = min(beams, rows)
    needed = 4 * (2 * rows * features + 35 * features * columns + 10 * labelled * columns)
    needed += 40 * features**2 + 50 * teachers * unlabelled
    check_memory(needed, "Lower `max_unlabelled`, `features`, `n` or the number of beams")
