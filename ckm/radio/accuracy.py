"""How wrong a measurement may be. This needs no NumPy, so a command line is checked at once."""

from dataclasses import dataclass, replace

from beamsim.base.errors import check_number


@dataclass(frozen=True, repr=False, kw_only=True)
class Accuracy:
    """The standard deviations of a radio's Gaussian errors. None means not stated.

    Attributes
    ----------
    position_m : float, optional
        Of a labelled position, along each horizontal axis.
    departure_rad, arrival_rad : float, optional
        Of a path's zenith and of its azimuth, at the base station and at the receiver.
    delay_s, gain_db : float, optional
        Of a path's delay and gain.
    clock_s, heading_rad : float, optional
        Of an offset that all delays, or all arrival azimuths, of one receiver share.
    power_db : float, optional
        Of each beam's power in a sweep.

    Raises
    ------
    InputError
        If a value is negative or not finite.

    Examples
    --------
    >>> Accuracy(position_m=1.6, gain_db=2) | Accuracy(gain_db=1)
    Accuracy(position_m=1.6, gain_db=1)
    """

    position_m: float | None = None
    departure_rad: float | None = None
    arrival_rad: float | None = None
    delay_s: float | None = None
    gain_db: float | None = None
    clock_s: float | None = None
    heading_rad: float | None = None
    power_db: float | None = None

    def __post_init__(self) -> None:
        for name, value in self.stated().items():
            check_number(name, value, 0, 1e4)

    def __or__(self, other: "Accuracy") -> "Accuracy":
        return replace(self, **other.stated())

    def __repr__(self) -> str:
        return f"Accuracy({', '.join(f'{k}={v:.3g}' for k, v in self.stated().items())})"

    def stated(self) -> dict[str, float]:
        """The errors that are not None, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}
