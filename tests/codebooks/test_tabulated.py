"""Beams from tables and files, against the Kronecker codebook that they were sampled from."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import savemat

import peers
from beamsim import InputError
from beamsim_datasets.measurements.beam_files import read_codebook
from beamsim_datasets.tables.writing import write_table
from ckm import Link, Multipath
from ckm.radio.beam_lists import fill_with_neighbours
from ckm.radio.link import as_link
from codebooks import Codebook, PlanarArray
from codebooks.directions import to_vectors
from codebooks.patterns import BeamPatterns
from codebooks.weights import BeamWeights

ARRAY = PlanarArray(6, 3, bearing_rad=0.7, downtilt_rad=0.1)
FORMULA = Codebook(ARRAY, "dft", 2)
WEIGHTS = FORMULA.weights()


def sampled(codebook, azimuth_deg, zenith_deg):
    """|wᴴa|² (azimuths, zeniths, beams), at angles in the array's own frame."""
    level = replace(codebook.array, bearing_rad=0, downtilt_rad=0)
    steering = level.response(np.radians(zenith_deg)[None], np.radians(azimuth_deg)[:, None])
    return np.abs(steering @ codebook.weights().conj().T) ** 2


@pytest.fixture(scope="module")
def patterns():
    azimuth, zenith = np.arange(-180, 180, 2), np.arange(0, 181, 3)
    gains = sampled(FORMULA, azimuth, zenith)
    return BeamPatterns(ARRAY, np.radians(azimuth), np.radians(zenith), gains)


def random_paths(count):
    rng = np.random.default_rng(0)
    return Multipath.from_vectors(
        rng.normal(size=(100, count, 2)) @ [1, 1j], *rng.normal(size=(2, 100, count, 3))
    )


@pytest.mark.parametrize("rx", [Codebook(), Codebook(PlanarArray(2, 2), "dft", 1)])
def test_weights_answer_as_their_formula(rx):
    ours, theirs, paths = (
        Link(BeamWeights(ARRAY, 3 * WEIGHTS), rx),
        Link(FORMULA, rx),
        random_paths(3),
    )
    beams = np.random.default_rng(1).integers(ours.size, size=(100, 5))
    for a, b in zip(ours.best_beams(paths), theirs.best_beams(paths), strict=True):
        assert a == pytest.approx(b)
    assert ours.gains(paths, beams) == pytest.approx(theirs.gains(paths, beams))
    assert ours.overlap(beams[:, :1], beams) == pytest.approx(
        theirs.overlap(beams[:, :1], beams), abs=1e-4
    )


def test_patterns_answer_as_their_formula(patterns):
    paths = replace(random_paths(1), gain=np.ones((100, 1)))
    assert Link(patterns).sweep(paths) == pytest.approx(
        Link(FORMULA).sweep(paths), rel=0.03, abs=0.3
    )


def test_tables_point_shortlist_and_are_stored_whole(patterns):
    paths = random_paths(1)
    for link in Link(patterns), Link(BeamWeights(ARRAY, WEIGHTS)):
        pointed = link.pointing_beams(paths.departure, None)
        kept = link.gains(paths, pointed)[:, 0] / link.best_beams(paths)[1]
        assert kept.min() > 0.75
        assert kept.mean() > 0.98
        peaks = to_vectors(*link.directions(pointed))
        assert (link.array_gains(peaks, None, pointed) > 0.6 * ARRAY.size).all()
        listed = fill_with_neighbours(np.pad(pointed, ((0, 0), (0, 3)), constant_values=-1), link)
        assert all(len(set(row)) == 4 for row in listed)
        assert (Link(FORMULA).overlap(pointed, listed) > 0.1).all()
        every = np.arange(link.size)
        assert np.linalg.eigvalsh(link.overlap(every[:, None], every)).min() > -1e-4
        stored = Link.from_dict(json.loads(json.dumps(link.to_dict())))
        assert {link, stored} == {link}
        assert link != Link(replace(link.tx, array=replace(ARRAY, bearing_rad=0.8)))


def test_expected_gains_are_the_mean_over_phases():
    link, paths = Link(FORMULA), random_paths(2)
    beams = link.best_beams(paths)[0][:, None]
    turned = [link.gains(replace(paths, gain=paths.gain * [1, sign]), beams) for sign in (1, -1)]
    assert link.expected_gains(paths, beams) == pytest.approx(np.mean(turned, axis=0))


def test_only_a_link_is_a_link():
    with pytest.raises(InputError, match="`link`: Codebook is not a link"):
        as_link(FORMULA)


def parts(path):
    columns = {f"real_{i}": column for i, column in enumerate(WEIGHTS.real.T)}
    write_table(path, columns | {f"imag_{i}": column for i, column in enumerate(WEIGHTS.imag.T)})


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("w.npy", lambda path: np.save(path, WEIGHTS)),
        ("w.npz", lambda path: np.savez(path, anything=WEIGHTS.reshape(-1, 6, 3))),
        ("w.mat", lambda path: savemat(path, {"W": WEIGHTS.T, "carrier": 28e9})),
        ("w.txt", lambda path: np.savetxt(path, WEIGHTS, delimiter=",")),
        ("w.csv", parts),
    ],
)
def test_weights_are_read_from_any_file(name, write, tmp_path):
    write(tmp_path / name)
    assert read_codebook(tmp_path / name, ARRAY).weights == pytest.approx(WEIGHTS)


@pytest.mark.parametrize("layout", ["linear", "db", "long", "from north"])
def test_a_line_s_patterns_are_read_in_any_layout(layout, tmp_path):
    line = Codebook(PlanarArray(8, 1, bearing_rad=-1), "dft", 1)
    azimuth = np.arange(90, -91, -1.0)
    gains = sampled(line, azimuth, [90])[:, 0] + 1e-9 * np.random.default_rng(2).random((181, 8))
    wide = {f"gain_{i}": column for i, column in enumerate(gains.T)}
    tables = {
        "linear": {"azimuth_deg": azimuth, **wide},
        "db": {"azimuth_rad": np.radians(azimuth)}
        | {f"{name}_db": 10 * np.log10(x / 10) for name, x in wide.items()},
        "long": {"beam": np.tile(range(8), 181), "az": azimuth.repeat(8), "gain": gains.ravel()},
        "from north": {"azimuth_deg": azimuth % 360, **wide},
    }
    write_table(tmp_path / "p.csv", tables[layout])
    paths = Multipath(np.ones((9, 1)), np.full((9, 1), 1.9), np.linspace(-2, 0, 9)[:, None])
    read = Link(read_codebook(tmp_path / "p.csv", line.array)).sweep(paths)
    assert read == pytest.approx(Link(line).sweep(paths), abs=0.03)


def test_elevations_a_seam_a_floor_and_a_dead_beam_are_read(tmp_path):
    azimuth, elevation = (x.ravel() for x in np.meshgrid(range(-180, 181, 10), range(-30, 31, 10)))
    lobe = 50 * np.exp(-(azimuth**2 + (elevation + 20) ** 2) / 200)
    columns = {"azimuth_deg": azimuth, "elevation_deg": elevation}
    write_table(tmp_path / "p.csv", columns | {"gain_0": lobe * np.nan, "gain_1": lobe + 2})
    link = Link(read_codebook(tmp_path / "p.csv", PlanarArray()))
    assert np.degrees(link.directions(1)) == pytest.approx([110, 0], abs=2)
    paths = Multipath([[1], [1]], np.radians([[110], [90]]), [[0], [3.1]])
    assert link.sweep(paths) == pytest.approx(np.array([[0, 50], [0, 0]]), abs=0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("azimuth_deg,gain_0\n0,-3\n5,1\n", "line 2: gain_0 is negative.*gain_0_db"),
        ("azimuth_deg,gain_0\n0,3\n5,1\n5,2\n", "line 4: this angle is given twice"),
        ("azimuth_deg,gain_1,gain_01\n0,3,1\n5,1,1\n", "missing or repeated"),
        ("azimuth_deg,el_deg,gain_0\n0,0,3\n5,0,1\n5,9,1\n", "do not fill a grid"),
        ("azimuth,gain_0\n0,3\n1,1\n", "degrees or radians"),
        ("gain_0,gain_1\n0,3\n1,1\n", "no azimuth"),
        ("azimuth_deg,gain_0\n0,0\n5,0\n", "no beam has any gain"),
        ("1+0j,0+1j\n1+0j,0-1j\n", r"shape \(2, 2\), but `antennas` is 6x3"),
        ("1+0i,0+1i\n1+0i\n", "line 2: this is not a full row"),
    ],
)
def test_a_bad_file_is_refused_for_its_cause(text, message, tmp_path):
    (tmp_path / "p.csv").write_text(text)
    with pytest.raises(InputError, match=f"p.csv.*{message}"):
        read_codebook(tmp_path / "p.csv", ARRAY)


def test_phases_are_not_taken_for_weights(tmp_path):
    np.save(tmp_path / "w.npy", np.angle(WEIGHTS))
    with pytest.raises(InputError, match="not complex"):
        read_codebook(tmp_path / "w.npy", ARRAY)


@peers.needs_shared
def test_a_radio_s_measured_beams_fan_out_and_its_dead_ones_are_passed_over():
    link = Link(read_codebook(peers.SHARED / "deepsense-twin" / "patterns.csv", PlanarArray(16, 1)))
    beams = link.pointing_beams(to_vectors(np.pi / 2, np.radians(np.arange(-50, 36))), None)
    assert np.corrcoef(beams, np.arange(len(beams)))[0, 1] < -0.99
    assert not {0, 63} & set(beams)
