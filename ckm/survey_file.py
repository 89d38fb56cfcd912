"""A survey inside a site, map or selector file. docs/formats.md lists the entries."""

import json
from dataclasses import asdict

import h5py
import numpy as np

from beamsim.base import hdf5
from beamsim.base.errors import InputError
from ckm.accuracy import Accuracy
from ckm.geodesy import Origin
from ckm.multipath import Multipath
from ckm.survey import Survey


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
    hdf5.write_array(group, "positions_m", survey.positions_m)
    hdf5.write_array(group, "transmitter_m", survey.transmitter_m)
    _write_paths(group.create_group("paths"), survey.paths)


def read_survey(group: h5py.Group) -> Survey:
    has, ids = group.attrs, None
    if "receiver_ids" in group:
        ids = np.array(json.loads(hdf5.read_array(group, "receiver_ids").tobytes()), object)
    return Survey(
        positions_m=hdf5.read_array(group, "positions_m"),
        transmitter_m=hdf5.read_array(group, "transmitter_m"),
        paths=_read_paths(group["paths"]),
        carrier_hz=float(has["carrier_hz"]) if "carrier_hz" in has else None,
        accuracy=Accuracy(**(hdf5.read_json(group, "accuracy") if "accuracy" in has else {})),
        mirror_axis=hdf5.read_array(group, "mirror_axis") if "mirror_axis" in group else None,
        origin=Origin(**hdf5.read_json(group, "origin")) if "origin" in has else None,
        receiver_ids=ids,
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
