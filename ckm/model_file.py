"""A map inside a map or selector file."""

import h5py

from beamsim.base import hdf5
from beamsim.base.errors import InputError
from ckm.maps import BuiltInMap, ChannelMap
from ckm.registry import MAPS, map_class
from ckm.survey_file import read_survey, write_survey
from ckm.twin.map import TwinMap


def kind_of(model: ChannelMap) -> str:
    if isinstance(model, TwinMap):
        return model.kind
    for kind, place in MAPS.items():
        if place == f"{type(model).__module__}:{type(model).__name__}":
            return kind
    raise InputError(
        f"{type(model).__name__} cannot be saved, as files hold no code. Use a built-in map."
    )


def write_model(group: h5py.Group, model: ChannelMap) -> None:
    hdf5.write_text(group, "kind", kind_of(model))
    assert isinstance(model, BuiltInMap)
    write_survey(group.create_group("survey"), model.survey_)
    hdf5.write_arrays(group.create_group("parameters"), model.parameters_)
    if isinstance(model, TwinMap):
        model.write(group.create_group("twin"))


def read_model(group: h5py.Group) -> BuiltInMap:
    kind, survey = map_class(hdf5.read_text(group, "kind")), read_survey(group["survey"])
    if len(survey) and kind.lacks(survey):
        raise KeyError(f"its survey has no {kind.lacks(survey)}")
    model = TwinMap.read(group["twin"]) if "twin" in group else kind()
    return model.restore(survey, hdf5.read_arrays(group["parameters"]))
