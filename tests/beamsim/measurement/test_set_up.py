"""A wrong set-up is named, and a right one passes in silence. Any other warning is an error."""

from dataclasses import replace

import numpy as np
import pytest

import beamsim
from beamsim import FitConfig, InputError, InputWarning, file_reports
from beamsim.measurement.preparation import checked_labels
from beamsim_datasets import Origin
from peers import SHARED, needs_shared
from scenes import mirror_site, street_points

RIGHT = FitConfig(base_station=(60, 130, 30), swept="dft:1", ckm="anchor")


def some(site, n, seed):
    return site[np.random.default_rng(seed).permutation(np.flatnonzero(site.covered))[:n]]


@pytest.fixture(scope="module")
def sweeps(town):
    return beamsim.measure(some(town, 150, 0), FitConfig(measurement="sweep"))


@pytest.mark.parametrize(
    ("mistake", "named"),
    [
        ({"base_station": (130, 60, 30)}, "x and y swapped: `base_station=60,130,30`"),
        (
            {"base_station": (60, 130, 330)},
            r"another height: `base_station=60,130,(2[5-9]|3[0-5])`",
        ),
        ({"base_station": (-40, 60, 30)}, r"another position: `base_station=[56]\d,1[23]\d,30`"),
        ({"antennas": "10x20"}, "`antennas='20x10'`"),
        ({"bearing_rad": 1.0}, "`bearing_rad` of -?[02]°"),
        ({"downtilt_rad": 0.35}, "`downtilt_rad` of -?[02]°"),
        (
            {"base_station": (130, 60, 530)},
            "swapped, and another height: `base_station=60,130,[23]",
        ),
        ({"antennas": "10x20", "bearing_rad": 1.6}, "20x10.*, and a `bearing_rad` of -?[02]°"),
    ],
    ids=str,
)
def test_a_usual_mistake_is_named(sweeps, mistake, named):
    with pytest.warns(InputWarning, match=named):
        beamsim.fit_map(sweeps, replace(RIGHT, **mistake))


def test_beams_that_are_numbered_row_by_row_are_named(sweeps):
    by_row = np.arange(200).reshape(20, 10).T.ravel()
    beams = np.where(sweeps.covered, np.argsort(by_row)[sweeps.beams], -1)
    with pytest.warns(InputWarning, match="row by row"):
        checked_labels(replace(sweeps, powers=sweeps.powers[:, by_row], beams=beams), RIGHT)


@pytest.mark.parametrize("n", [30, 100])
@pytest.mark.parametrize("seed", range(4))
def test_a_right_set_up_passes_in_silence(town, n, seed):
    labels = some(town, n, seed)
    sweeps = beamsim.measure(labels, FitConfig(measurement="sweep"), seed)
    for source, config in (
        (labels, FitConfig()),
        (sweeps, RIGHT),
        (sweeps, replace(RIGHT, swept=None)),
    ):
        assert len(checked_labels(source, config)) == n


@needs_shared
def test_measured_drives_pass_in_silence():
    drives = beamsim.read_measurements(SHARED / "deepsense-drives" / "scenario1.csv.gz")
    config = FitConfig(base_station=(33.42034722, -111.92915278))
    assert len(checked_labels(some(drives, 30, 0), config)) == 30


def test_a_height_that_is_left_out_is_estimated_and_said(sweeps):
    table = replace(sweeps, origin=(origin := Origin(48, 2)))
    with file_reports() as reports:
        trained = beamsim.fit_map(
            table, replace(RIGHT, base_station=tuple(origin.to_degrees(60, 130)))
        )
    np.testing.assert_allclose(trained.survey.transmitter_m, [60, 130, 30], atol=4)
    assert "`base_station`" in reports[0].assumed["height"]


def test_beams_that_were_not_described_are_recognised(sweeps):
    with file_reports() as reports:
        checked_labels(sweeps, replace(RIGHT, swept=None))
    assert "`antennas='20x10'` `swept='dft:1'`" in reports[0].assumed["beams"]


def test_paths_show_a_misplaced_base_station():
    site = replace(mirror_site(street_points(60, 0)), transmitter_m=np.array([0, 0, 60.0]))
    with pytest.warns(InputWarning, match=r"but from near 0,0,1[0-3]"):
        beamsim.train_map(site, "knn")


def test_a_twin_in_a_shifted_frame_is_explained(town):
    twin = beamsim.load_site("etoile-twin")[::3]
    shuffled = np.random.default_rng(0).permutation(len(twin))
    with pytest.warns(InputWarning, match="`twin`: the labels contradict it"):
        beamsim.train_map(
            some(town, 200, 0), "anchor", twin=replace(twin, paths=twin.paths[shuffled])
        )


def test_python_warns_of_a_far_position_and_of_another_array():
    link = beamsim.LinkConfig(antennas="8x4").link()
    trained = beamsim.train_map(mirror_site(street_points(30, 0)), "anchor", link=link)
    with pytest.warns(InputWarning, match="outside the training area, by up to [2-3],"):
        trained.search([3000, 0], link)
    with pytest.warns(InputWarning, match="trained with 8x4"):
        trained.search([60, 25], beamsim.LinkConfig(antennas="4x8").link())


def test_default_folds_shrink_to_the_labels_but_stated_ones_do_not():
    site, config = mirror_site(street_points(7, 0)), FitConfig(antennas="4x2", ckm="knn")
    with file_reports() as reports:
        beamsim.fit(site, street_points(30, 1), config, scheme="cppi", cv_folds=0)
    assert "`folds` is 7" in reports[0].assumed["folds"]
    with pytest.raises(InputError, match="9 folds"):
        beamsim.fit(site, street_points(30, 1), replace(config, folds=9), scheme="cppi")
