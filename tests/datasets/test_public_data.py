"""Real files, against the values of an independent dense implementation."""

import numpy as np
import pytest

from beamsim import InputError, InputWarning, LinkConfig, label
from beamsim_datasets import load_site, read_fingerprints, read_measurements, summarise
from peers import PAPER_SITE, SHARED, needs_shared
from scenes import assert_same_paths

pytestmark = [pytest.mark.slow, needs_shared]


@pytest.fixture(scope="module")
def paper_site():
    return load_site(PAPER_SITE)


def counts(site):
    return len(site), site.covered.sum(), site.paths.counts.sum()


def test_the_papers_site(paper_site):
    assert counts(paper_site) == (539, 536, 13_400)
    assert label(paper_site).beams[:5].tolist() == [1095, 1057, 1377, 977, 1296]
    assert counts(load_site(PAPER_SITE.parent)) == counts(paper_site)


@pytest.mark.parametrize(
    ("antennas", "codebook", "capacity"),
    [
        ("5x10", "angular", 5.2746),
        ("10x10", "angular", 6.0082),
        ("20x10", "angular", 6.8194),
        ("30x10", "angular", 7.3126),
        ("10x20", "angular", 6.8276),
        ("20x10", "dft", 6.8200),
    ],
)
def test_capacity_on_the_papers_site(paper_site, antennas, codebook, capacity):
    found = label(paper_site, LinkConfig(antennas=antennas, codebook=codebook))
    assert found.capacity.mean() == pytest.approx(capacity, abs=1e-3)


@pytest.mark.parametrize(
    ("transmitter", "covered", "paths", "capacity"),
    [(1, 1014, 2249, 20.1269), (2, 694, 1946, 19.6435)],
)
def test_new_york_in_both_formats(transmitter, covered, paths, capacity):
    insite, deepmimo = (
        load_site(SHARED / folder, transmitter=transmitter)
        for folder in ("insite-newyork", "deepmimo-v3-newyork")
    )
    for site in (insite, deepmimo):
        assert counts(site) == (5148, covered, paths)
        assert site.carrier_hz == 3.5e9
        assert label(site).capacity.mean() == pytest.approx(capacity, abs=1e-3)
        assert not summarise(site).warnings
    np.testing.assert_allclose(insite.positions_m, deepmimo.positions_m, atol=1e-2)
    assert_same_paths(insite.paths, deepmimo.paths, rtol=1e-5)


@pytest.mark.parametrize("folder", ["insite-newyork", "deepmimo-v3-newyork"])
def test_several_transmitters_are_listed(folder):
    with pytest.raises(InputError, match="`transmitter` to one of: 1, 2"):
        load_site(SHARED / folder)


def test_the_deepmimo_v2_street():
    site = load_site(SHARED / "deepmimo-v2-street")
    assert counts(site) == (6774, 6774, 13_548)
    assert label(site).capacity.mean() == pytest.approx(13.8373, abs=1e-3)
    assert summarise(site).line_of_sight_share == 1


@pytest.mark.parametrize("name", ["model.paths.t001_01.r002.p2m", "iter0.paths.t001_05.r006.p2m"])
def test_both_eight_column_layouts(name):
    file = SHARED / "insite-nophase" / name
    with pytest.warns(InputWarning) as caught:  # Their powers and antennas are not published.
        site = load_site(file, traced_power_dbm=0, carrier_hz=60e9)
    assert "no phases" in str(caught[0].message)
    assert site.paths.counts.sum() == file.read_text().count("\nTx-")
    assert not any("angles" in warning for warning in summarise(site).warnings)


def test_line_of_sight_is_found_among_measured_paths():
    summary = summarise(load_site(SHARED / "tampere" / "paths.csv"))
    assert 45 * summary.line_of_sight_share == pytest.approx(33, abs=1.5)
    assert not summary.warnings


def test_ujiindoorloc_as_distributed():
    whole = read_fingerprints(SHARED / "ujiindoorloc" / "trainingData.csv.gz")
    assert whole.rssi_dbm.shape == (19_937, 520)
    assert np.isnan(whole.rssi_dbm).all(axis=1).sum() == 76


def test_deepsense():
    sweeps = read_measurements(SHARED / "deepsense" / "scenario1.csv")
    assert sweeps.powers.max(axis=0).astype(bool).sum() == 64
    assert 10 < np.ptp(sweeps.positions_m, axis=0).max() < 100
