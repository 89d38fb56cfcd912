"""A survey, which is what a map learns from, and its place in a file.

docs/formats.md lists the entries that site, map and selector files hold for a survey.
"""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self, TypeVar

import h5py
import numpy as np
from numpy.typing import ArrayLike, NDArray

from beamsim.base import hdf5
from beamsim.base.errors import InputError, check_number
from beamsim.base.tabular import Tabular
from ckm.geometry.geodesy import Origin
from ckm.geometry.positions import FARTHEST_M
from ckm.radio.accuracy import Accuracy
from ckm.radio.guesses import with_guesses
from ckm.radio.multipath import Multipath, total_gain_db

TRACKER_DEPTH_DB = 3.0
"""Fitted by hand: a tracker finds most paths that are within this of its best."""

_LONGEST_S = 1e6
_UNSTATED = {
    "receiver_ids": "",
    "depth_db": np.inf,
    "times_s": np.nan,
    "checks": [0, 0, 0],
    "beamwidth": 0.0,
}
_MEASURED = {"has_delays": "delay_s", "has_arrivals": "arrival_zenith_rad"}
_FLAGS = tuple(_MEASURED)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Survey(Tabular):
    """One transmitter, its receivers and the paths between them, with z up.

    Indexing selects receivers, and gives a survey also for a single one.

    Attributes
    ----------
    positions_m : array (receivers, 3)
        A receiver without a path heard nothing. Its position may be NaN, as some tracers give none.
    transmitter_m : array (3,)
        The base station.
    paths : Multipath
        One row per receiver.
    carrier_hz : float, optional
        The carrier frequency.
    accuracy : Accuracy
        The errors of the measurement, as far as they are stated.
    mirror_axis : array (3,), optional
        The boresight of an array that cannot tell front from back, if one measured the departures.
        A path then left in the given direction, or in its mirror image across the array's plane.
    origin : Origin, optional
        Where x = y = 0 is on Earth, with x east and y north.
    receiver_ids : array (receivers,) of str, optional
        The receivers' names in the user's file.
    groups : array (receivers,), optional
        Each receiver's drive. Cross-validation keeps a drive in one fold.
    depth_db : array (receivers,), optional
        How far under its strongest path a label looked for others, if it tried only a few beams.
    beamwidth : array (receivers,), optional
        In direction cosines, of the beams from whose powers a label's directions were fitted.
    times_s : array (receivers,), optional
        When each label was measured, in seconds since 1970, or NaN.
    has_delays, has_arrivals : array (receivers,) of bool, optional
        Whether a label measured them, where only some did. Those of the others are guesses.
    checks : array (receivers, 3) of int, optional
        The groups that last measured a label's place again: positive if they agreed with it,
        negative if they did not, and 0 for none.
    metadata : mapping of str to str
        Free text by topic, such as "source", "credit", "recipe" and "frame".

    Raises
    ------
    InputError
        If the shapes disagree, or a receiver with paths has no finite position.
    """

    positions_m: NDArray
    transmitter_m: NDArray
    paths: Multipath
    carrier_hz: float | None = None
    accuracy: Accuracy = field(default_factory=Accuracy)
    mirror_axis: NDArray | None = None
    origin: Origin | None = None
    receiver_ids: NDArray | None = None
    metadata: Mapping[str, str] = field(default_factory=dict)
    groups: NDArray | None = None
    depth_db: NDArray | None = None
    times_s: NDArray | None = None
    has_delays: NDArray | None = None
    has_arrivals: NDArray | None = None
    checks: NDArray | None = None
    beamwidth: NDArray | None = None

    def __post_init__(self) -> None:
        positions = np.asarray(self.positions_m, float)
        transmitter = np.asarray(self.transmitter_m, float)
        if positions.shape != (len(self.paths), 3):
            raise InputError(
                f"positions_m has shape {positions.shape} but there are paths for "
                f"{len(self.paths)} receivers. Give one x, y, z per receiver."
            )
        if transmitter.shape != (3,) or not (np.abs(transmitter) < FARTHEST_M).all():
            raise InputError("transmitter_m is not a position. Give three finite numbers.")
        lost = np.flatnonzero(self.covered & ~(np.abs(positions) < FARTHEST_M).all(axis=1))
        if len(lost):
            raise InputError(f"Receiver {lost[0]} has paths but no usable position. Give it one.")
        if self.paths.delay_s is not None and (np.abs(self.paths.delay_s) > _LONGEST_S).any():
            raise InputError(f"A path's delay is over {_LONGEST_S:,.0f} s. Give delays in seconds.")
        for name, values in self._tags().items():
            if values.shape[:1] != (len(positions),):
                raise InputError(f"`{name}` must hold one value per position.")
        if self.carrier_hz is not None:
            check_number("carrier_hz", self.carrier_hz, positive=True)
        object.__setattr__(self, "positions_m", positions)
        object.__setattr__(self, "transmitter_m", transmitter)

    def __len__(self) -> int:
        return len(self.positions_m)

    def __getitem__(self, receivers: int | slice | ArrayLike) -> Self:
        rows = np.atleast_1d(np.arange(len(self))[receivers])  # type: ignore[index]
        tags: Any = {name: values[rows] for name, values in self._tags().items()}
        return replace(self, positions_m=self.positions_m[rows], paths=self.paths[rows], **tags)

    def _table(self) -> dict[str, NDArray]:
        """A row for each receiver. Those of its paths are in `paths.to_frame()`."""
        x_m, y_m, z_m = self.positions_m.T
        gain_db = np.where(self.covered, total_gain_db(self.paths), np.nan)
        columns = {"x_m": x_m, "y_m": y_m, "z_m": z_m}
        return columns | {"paths": self.paths.counts, "total_gain_db": gain_db}

    def __repr__(self) -> str:
        return (
            f"<{type(self).__name__}: {len(self):,} receivers, {self.covered.sum():,} with a path>"
        )

    def followed_by(self, more: Self) -> Self:
        """These receivers, and then `more` of the same base station. Nothing measured is lost."""
        ours, theirs = self._tags(), more._tags()
        names = ours.keys() | theirs.keys()
        if "groups" not in ours.keys() & theirs.keys():
            names.discard("groups")
        quantities = self.paths.arrays().keys() | more.paths.arrays().keys()
        for name, quantity in _MEASURED.items():
            if (quantity in self.paths.arrays()) != (quantity in more.paths.arrays()):
                names.add(name)
        tags: Any = dict.fromkeys(ours)
        tags |= {name: np.concatenate([self.tag(name), more.tag(name)]) for name in names}
        parts = [
            with_guesses(own.paths, own.positions_m - own.transmitter_m, quantities)
            for own in (self, more)
        ]
        positions_m = np.vstack([self.positions_m, more.positions_m])
        return replace(self, positions_m=positions_m, paths=Multipath.concatenate(parts), **tags)

    def tag(self, name: str) -> NDArray:
        """One of the optional arrays with a row for each receiver, or what its absence means."""
        if (values := getattr(self, name)) is not None:
            return np.asarray(values)
        if name in _MEASURED:
            return np.full(len(self), _MEASURED[name] in self.paths.arrays())
        return np.repeat(np.asarray(_UNSTATED[name])[None], len(self), axis=0)

    @property
    def height_m(self) -> float:
        """The receivers' median height, which positions without one are given."""
        return float(np.nanmedian(self.positions_m[:, 2]))

    @property
    def covered(self) -> NDArray:
        """(receivers,): True where a receiver has a path. The others have no best beam."""
        return self.paths.counts > 0

    @property
    def is_shallow(self) -> NDArray:
        """(receivers,): True where a label tried only a few beams, and so has a `depth_db`."""
        return np.isfinite(self.tag("depth_db"))

    def _tags(self) -> dict[str, NDArray]:
        """The optional arrays that have one row for each receiver."""
        tags = {name: getattr(self, name) for name in ("groups", *_UNSTATED, *_MEASURED)}
        return {name: np.asarray(values) for name, values in tags.items() if values is not None}


AnySurvey = TypeVar("AnySurvey", bound=Survey)


def with_positions(survey: AnySurvey) -> AnySurvey:
    """The receivers whose position is known. Some tracers give none where there is no path."""
    is_placed = np.isfinite(survey.positions_m).all(axis=1)
    return survey if is_placed.all() else survey[is_placed]


def without_rows(survey: AnySurvey, rows: NDArray) -> AnySurvey:
    return survey[np.delete(np.arange(len(survey)), rows)]


def without_guesses(survey: AnySurvey) -> AnySurvey:
    """The survey with only the quantities that all its labels measured."""
    guessed: Any = {} if survey.tag("has_delays").all() else {"delay_s": None}
    if not survey.tag("has_arrivals").all():
        guessed |= {"arrival_zenith_rad": None, "arrival_azimuth_rad": None}
    if survey.has_delays is None and survey.has_arrivals is None:
        return survey
    paths = replace(survey.paths, **guessed)
    return replace(survey, paths=paths, has_delays=None, has_arrivals=None)


def write_survey(group: h5py.Group, survey: Survey) -> None:
    if survey.carrier_hz is not None:
        group.attrs["carrier_hz"] = survey.carrier_hz
    if survey.accuracy.stated():
        hdf5.write_json(group, "accuracy", survey.accuracy.stated())
    if survey.origin is not None:
        hdf5.write_json(group, "origin", asdict(survey.origin))
    if survey.mirror_axis is not None:
        hdf5.write_array(group, "mirror_axis", survey.mirror_axis)
    if survey.receiver_ids is not None:
        names = json.dumps(survey.receiver_ids.tolist()).encode()
        hdf5.write_array(group, "receiver_ids", np.frombuffer(names, np.uint8))
    for name, values in survey._tags().items():
        if name == "groups" and values.dtype.kind not in "iu":
            values = np.unique(values, return_inverse=True)[1]
        if name != "receiver_ids":
            hdf5.write_array(group, name, values.astype(np.uint8) if name in _FLAGS else values)
    hdf5.write_array(group, "positions_m", survey.positions_m)
    hdf5.write_array(group, "transmitter_m", survey.transmitter_m)
    _write_paths(group.create_group("paths"), survey.paths)


def read_survey(group: h5py.Group) -> Survey:
    has, ids = group.attrs, None
    if "receiver_ids" in group:
        ids = np.array(json.loads(hdf5.read_array(group, "receiver_ids").tobytes()), object)
    stored = [
        name
        for name in ("groups", "times_s", "checks", "beamwidth", "depth_db", *_FLAGS)
        if name in group
    ]
    tags: Any = {name: hdf5.read_array(group, name) for name in stored}
    tags |= {name: tags[name] > 0 for name in _FLAGS if name in tags}
    if "tracked" in group:  # Format 3 says only which labels came from a tracker.
        tags["depth_db"] = np.where(hdf5.read_array(group, "tracked"), TRACKER_DEPTH_DB, np.inf)
    return Survey(
        positions_m=hdf5.read_array(group, "positions_m"),
        transmitter_m=hdf5.read_array(group, "transmitter_m"),
        paths=_read_paths(group["paths"]),
        carrier_hz=float(has["carrier_hz"]) if "carrier_hz" in has else None,
        accuracy=Accuracy(**(hdf5.read_json(group, "accuracy") if "accuracy" in has else {})),
        mirror_axis=hdf5.read_array(group, "mirror_axis") if "mirror_axis" in group else None,
        origin=Origin(**hdf5.read_json(group, "origin")) if "origin" in has else None,
        receiver_ids=ids,
        **tags,
    )


def _write_paths(group: h5py.Group, paths: Multipath) -> None:
    """Store paths without padding, in single precision where that loses nothing."""
    hdf5.write_array(group, "count", paths.counts.astype(np.int32))
    rows = {name: values[paths.present] for name, values in paths.arrays().items()}
    gain = rows.pop("gain")
    for name, values in {"gain_real": gain.real, "gain_imag": gain.imag, **rows}.items():
        with np.errstate(over="ignore"):
            single = values.astype(np.float32) if values.dtype == float else values
        hdf5.write_array(group, name, single if np.array_equal(single, values) else values)


def _read_paths(group: h5py.Group) -> Multipath:
    rows = hdf5.read_arrays(group)
    counts = rows.pop("count")
    if counts.min(initial=0) < 0 or any(v.shape != (counts.sum(),) for v in rows.values()):
        raise ValueError("the path arrays do not match the path counts")
    if len(counts) * int(counts.max(initial=0)) > hdf5.MAX_ARRAY_VALUES:
        raise InputError(f"it needs over {hdf5.MAX_ARRAY_VALUES:,} path slots. Keep fewer paths.")
    gain = rows.pop("gain_real").astype(complex)
    gain.imag = rows.pop("gain_imag")
    return Multipath.from_rows(counts, gain=gain, **rows)
