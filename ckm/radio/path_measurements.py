"""The measurement model of a noisy path, and the likelihood that two measurements match.

A path is measured as five numbers, which are the first axis of every array of measurements. The
base station is the origin.

- DEPARTURE_AZIMUTH and DEPARTURE_ELEVATION are in radians. For an array that cannot tell front from
  back they are its two direction cosines instead.
- LENGTH is c·delay, in metres.
- ARRIVAL_AZIMUTH is the azimuth in which the path travels as it arrives.
- GAIN_DB is its power gain.

Let m be the difference between a measurement and its prediction. If the path is the predicted one,
m has Student's t distribution with f degrees of freedom and variances v, because real paths have
heavier tails than a Gaussian. If it is an unrelated path, m is Gaussian with variances v + s². Each
of the five numbers tells the two cases apart by the share t = s²/(s² + v). With d = Σt and q = Σ
t·m²/v, the likelihood ratio is approximated as

    log ratio = ½·Σ log(1 + s²/v) + log Γ((f + d)/2) − log Γ(f/2) − (d/2)·log(f/2)
                − (f + d)/2 · log(1 + q/f).

So a number counts as far as it can be trusted, and one that was not measured drops out.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from ckm.geometry.rays import unit, wrap
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S
from ckm.radio.survey import Survey
from codebooks.directions import to_angles

DEPARTURE_AZIMUTH, DEPARTURE_ELEVATION, LENGTH, ARRIVAL_AZIMUTH, GAIN_DB = range(5)
# Chosen: weaker paths hardly ever decide a beam, and matching costs the square of this number.
_MOST_PATHS = 8
_TELLING_DB = 28.0  # Chosen: three walls weaken a path by less, and most edges by more.
_FREEDOM = 6.0  # Chosen: the f above.
# Chosen: the s above, which is the rough spread of the paths at one place in a city. That of LENGTH
# is a share of the range.
_SPREAD = np.array([0.5, 0.1, 0.3, 1.5, 10.0])


@dataclass(frozen=True, eq=False)
class MeasurementModel:
    """What a radio measures of a path.

    `facing` is the zenith and azimuth of the boresight, if front and back look alike. `available`
    (5,) says which of the five numbers are measured, and `range_m` is the receivers' median
    distance.
    """

    facing: tuple[float, float] | None
    available: NDArray
    range_m: float

    def read(self, azimuth: NDArray, elevation: NDArray) -> tuple[NDArray, NDArray]:
        """The first two measurements of a path that departs at these angles."""
        if self.facing is None:
            return azimuth, elevation
        sin, cos = float(np.sin(self.facing[0])), float(np.cos(self.facing[0]))
        flat, turn = np.cos(elevation), azimuth - self.facing[1]
        return flat * np.sin(turn), sin * np.sin(elevation) - cos * flat * np.cos(turn)

    def departure(self, across: NDArray, up: NDArray, side: NDArray) -> tuple[NDArray, NDArray]:
        """The inverse of `read`, in front of the array where `side` is 1 and behind it at −1."""
        if self.facing is None:
            return across, up
        sin, cos = float(np.sin(self.facing[0])), float(np.cos(self.facing[0]))
        across = wrap(across, 2)
        ahead = side * np.sqrt((1 - across**2 - up**2).clip(0))
        forward, rise = sin * ahead - cos * up, cos * ahead + sin * up
        flat = np.sqrt(across**2 + forward**2)
        return self.facing[1] + np.arctan2(across, forward), np.arctan2(rise, flat)

    def difference(self, a: NDArray, b: NDArray) -> NDArray:
        """a − b the short way round. At half-wavelength spacing, cosines of 1 and −1 look alike."""
        miss = a - b
        miss[DEPARTURE_AZIMUTH] = wrap(
            miss[DEPARTURE_AZIMUTH], 2 * np.pi if self.facing is None else 2
        )
        miss[ARRIVAL_AZIMUTH] = wrap(miss[ARRIVAL_AZIMUTH])
        return miss


@dataclass(frozen=True, eq=False)
class PathMeasurements:
    """Paths in the order of their receivers, and at each receiver strongest first.

    `receiver` (paths,) numbers the receiver, which stood at `position_m` (3, paths). `values` and
    their `variance` are (5, paths).
    """

    model: MeasurementModel
    receiver: NDArray
    position_m: NDArray
    values: NDArray
    variance: NDArray

    def __len__(self) -> int:
        return len(self.receiver)

    def __getitem__(self, paths: NDArray) -> "PathMeasurements":
        columns = (a[:, paths] for a in (self.position_m, self.values, self.variance))
        return PathMeasurements(self.model, self.receiver[paths], *columns)

    @staticmethod
    def of(survey: Survey) -> "PathMeasurements":
        """The survey's strongest paths, with variances of 0 until the errors are known."""
        paths = survey.paths.strongest(_MOST_PATHS)
        present, absent = paths.present, np.zeros(paths.gain.shape)
        receiver = np.nonzero(present)[0]
        position_m = survey.positions_m[receiver] - survey.transmitter_m
        delay_s, arrival = paths.delay_s, paths.arrival_azimuth_rad
        axis = None if survey.mirror_axis is None else to_angles(survey.mirror_axis)
        model = MeasurementModel(
            facing=None if axis is None else (float(axis[0]), float(axis[1])),
            available=np.array([True, True, delay_s is not None, arrival is not None, True]),
            range_m=max(float(np.median(unit(position_m)[1][strongest(receiver)])), 1e-3),
        )
        columns = [
            *model.read(paths.departure_azimuth_rad, np.pi / 2 - paths.departure_zenith_rad),
            absent if delay_s is None else SPEED_OF_LIGHT_M_S * delay_s,
            absent if arrival is None else wrap(arrival + np.pi),
            20 * np.log10(np.where(present, np.abs(paths.gain), 1)),
        ]
        values = np.stack([column[present] for column in columns])
        if _is_filled_in(values[DEPARTURE_ELEVATION], model, position_m):
            model = replace(
                model, available=model.available & (np.arange(5) != DEPARTURE_ELEVATION)
            )
        return PathMeasurements(model, receiver, position_m.T, values, np.zeros(values.shape))

    @property
    def strongest(self) -> NDArray:
        """(paths,): True for each receiver's strongest."""
        return strongest(self.receiver)

    @property
    def at_one_metre_db(self) -> NDArray:
        """(paths,): the gain, less what a line of sight would lose to its distance."""
        return self.values[GAIN_DB] + 20 * np.log10(unit(self.position_m.T)[1])

    @property
    def telling(self) -> NDArray:
        """(paths,): True for those that are strong enough to be no bend round an edge."""
        return self.at_one_metre_db > np.quantile(self.at_one_metre_db, 0.98) - _TELLING_DB


@dataclass(frozen=True, eq=False)
class MeasuredLabels:
    """One cell's labels, in the site's frame, with `paths` whose variances hold all their errors.

    A path under a label's `floor_db` (labels,) may have gone unreported. The array measures
    azimuths `turn_rad` too large. `gain_over_free_space_db` is a first guess at the unit of power.
    """

    transmitter_m: NDArray
    carrier_hz: float
    positions_m: NDArray
    paths: PathMeasurements
    floor_db: NDArray
    turn_rad: float
    gain_over_free_space_db: float


def _is_filled_in(up: NDArray, model: MeasurementModel, position_m: NDArray) -> bool:
    """Whether the elevations are placeholders: all level, or all that of the line of sight."""
    zenith, azimuth = to_angles(position_m)
    in_sight = model.read(azimuth, np.pi / 2 - zenith)[1]
    return bool(np.mean(np.minimum(np.abs(up), np.abs(up - in_sight)) < 1e-5) > 0.75)


def strongest(receiver: NDArray) -> NDArray:
    """True for the first of each receiver's paths."""
    return np.diff(receiver, prepend=-1) > 0


def by_receiver(receiver: NDArray, receivers: int) -> NDArray:
    """(receivers, most paths): the numbers of each receiver's paths, padded with −1."""
    place = np.arange(len(receiver)) - np.searchsorted(receiver, receiver)
    table = np.full((receivers, place.max(initial=0) + 1), -1)
    table[receiver, place] = np.arange(len(receiver))
    return table


@dataclass(frozen=True, eq=False)
class MatchLikelihood:
    """The ratio above. `precision` (5, ...) is t/v, `dimensions` is d, and `peak` is for m = 0."""

    precision: NDArray
    dimensions: NDArray
    peak: NDArray

    @staticmethod
    def of(model: MeasurementModel, variance: NDArray) -> "MatchLikelihood":
        """For measurements with variances (5, paths)."""
        spread = (_SPREAD * np.array([1, 1, model.range_m, 1, 1]) * model.available)[:, None] ** 2
        telling = spread / (spread + variance)
        dimensions = telling.sum(axis=0)
        peak = np.log1p(spread / variance).sum(axis=0) / 2 - dimensions / 2 * np.log(_FREEDOM / 2)
        peak += gammaln((_FREEDOM + dimensions) / 2) - gammaln(_FREEDOM / 2)
        return MatchLikelihood(
            *(a.astype(np.float32) for a in (telling / variance, dimensions, peak))
        )

    def __getitem__(self, paths: NDArray) -> "MatchLikelihood":
        return MatchLikelihood(self.precision[:, paths], self.dimensions[paths], self.peak[paths])

    def log_ratio(self, miss: NDArray) -> NDArray:
        """(...) for misses (5, ...)."""
        return self.peak - (_FREEDOM + self.dimensions) / 2 * np.log1p(
            self._misfit(miss) / _FREEDOM
        )

    def weight(self, miss: NDArray) -> NDArray:
        """(f + d)/(f + q): the weight under which least squares maximises the ratio."""
        return (_FREEDOM + self.dimensions) / (_FREEDOM + self._misfit(miss))

    def _misfit(self, miss: NDArray) -> NDArray:
        return np.einsum("c...,c...->...", miss * miss, self.precision)
