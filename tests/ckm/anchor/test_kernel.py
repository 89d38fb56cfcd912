"""A log's labels as scenarios, in a street whose paths are known in closed form."""

from dataclasses import replace

import numpy as np
import pytest

from ckm import AnchorMap, Multipath
from ckm.anchor.kernel import kernel_forecast
from ckm.radio.forecast import path_chances
from scenes import LEFT, RIGHT, mirror_site, street_points


def logged(points):
    """Only the wall on the receiver's far side reflects to it, and a log has no delays."""
    site = mirror_site(points, [(LEFT,), (RIGHT,)])
    on_the_left = points @ LEFT[0] > 0
    gain = np.abs(site.paths.gain) * np.column_stack([~on_the_left, on_the_left])
    paths = Multipath.from_vectors(gain, site.paths.departure).strongest()
    return replace(site, paths=paths, depth_db=np.full(len(site), 3.0))


@pytest.fixture(scope="module")
def labels():
    return logged(street_points(500, 1))


def forecast_of(model, positions_m):
    offsets_m = positions_m - model.survey_.transmitter_m
    return kernel_forecast(model._index, offsets_m, model._index.neighbours(offsets_m))


def test_the_nearby_labels_paths_are_carried_to_the_position(labels):
    truth = logged(street_points(100, 2))
    forecast, share = forecast_of(AnchorMap().fit(labels), truth.positions_m)
    right = np.linalg.norm(forecast.departure - truth.paths.departure[:, :1], axis=2) < 0.03
    assert np.median((path_chances(forecast) * right).sum(axis=1)) > 0.7
    assert path_chances(forecast).sum(axis=1) == pytest.approx(1)  # Each label has one path.
    assert share == pytest.approx(0.6)


def test_surveyed_labels_take_no_part(labels):
    far = labels.positions_m[:, 0] > np.median(labels.positions_m[:, 0])
    mixed = replace(labels, depth_db=np.where(far, 3, np.inf))
    ends = labels.positions_m[np.argsort(labels.positions_m[:, 0])[[0, -1]]]
    assert forecast_of(AnchorMap().fit(mixed), ends)[1][:, 0] == pytest.approx([0, 0.6])
