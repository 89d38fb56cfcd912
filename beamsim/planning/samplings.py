"""The ways to choose which receivers get labelled. Nothing here imports NumPy."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Sampling:
    """`rounds` counts the batches that follow the map's regret. With none, no map is fitted."""

    at_random: bool = False
    rounds: int = 0

    @property
    def caveat(self) -> str | None:
        """What an output must say of labels that were chosen this way."""
        return None if self.at_random else _BIASED


# On the bundled site, two rounds gave half the gain of five.
SAMPLINGS = {"random": Sampling(at_random=True), "spread": Sampling(), "guided": Sampling(rounds=5)}

_BIASED = (
    "These positions are not a random sample, so the PPI rectifier is biased, and scores that are "
    "cross-validated on them do not stand for the whole area."
)
