"""Files of beams as people export them."""

import h5py
import numpy as np
import pandas as pd
import pytest

from beamsim import InputError, file_reports
from beamsim_datasets import read_codebook
from codebooks import Codebook, PlanarArray
from codebooks.directions import to_vectors

ARRAY = PlanarArray(8, 1)
WEIGHTS = Codebook(ARRAY, "dft", 1).weights()
AZIMUTH_DEG = np.arange(-60.0, 61)
LEVEL = to_vectors(np.full(len(AZIMUTH_DEG), np.pi / 2), np.radians(AZIMUTH_DEG))
GAINS = np.abs(np.exp(1j * np.pi * LEVEL[:, 1:2] * np.arange(8)) @ WEIGHTS.conj().T) ** 2


def patterns(title="gain_{}", gains=GAINS, numbers=range(8)):
    columns = {title.format(n): gains[:, i] for i, n in enumerate(numbers)}
    return pd.DataFrame({"azimuth_deg": AZIMUTH_DEG, **columns})


@pytest.fixture
def read(tmp_path):
    def read(table):
        table.to_csv(tmp_path / "beams.csv", index=False)
        return read_codebook(tmp_path / "beams.csv", ARRAY)

    return read


def test_gaps_in_patterns_are_filled_and_said(read):
    whole, table = read(patterns()), patterns()
    table.loc[30, "gain_2"] = table.iloc[70, 1:] = np.nan
    with file_reports() as reports:
        np.testing.assert_allclose(read(table).peaks, whole.peaks, atol=0.02)
    assert reports[0].left_out == {"rows of angles without a gain": 1}
    assert reports[0].assumed["gaps"].startswith("1 empty")


def test_beams_keep_numbers_that_skip(read):
    numbers = [0, 1, 2, 3, 60, 61, 62, 63]
    skipping = read(patterns(numbers=numbers))
    np.testing.assert_allclose(skipping.peaks[numbers], read(patterns()).peaks, atol=0.02)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (patterns("gain_{}_db"), "as linear ones do"),
        (patterns().assign(azimuth_deg=np.radians(AZIMUTH_DEG)), "as radians would"),
        (pd.DataFrame({f"phase_{i}": [i, 7 - i] for i in range(8)}), "a phase shifter's codes"),
    ],
)
def test_a_unit_that_the_values_belie_is_refused(read, table, message):
    with pytest.raises(InputError, match=message):
        read(table)


@pytest.mark.parametrize(("title", "unit"), [("phase_{}_deg", 180 / np.pi), ("phase_{}", 1)])
def test_phases_are_weights(read, title, unit):
    table = pd.DataFrame({title.format(i): unit * np.angle(WEIGHTS[:, i]) for i in range(8)})
    np.testing.assert_allclose(read(table).weights, WEIGHTS, atol=1e-6)


def test_complex_weights_in_a_matlab_73_file(tmp_path):
    parts = np.rec.fromarrays([WEIGHTS.T.real, WEIGHTS.T.imag], names="real,imag")
    with h5py.File(path := tmp_path / "w.mat", "w", userblock_size=512) as file:
        file["W"] = parts
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    np.testing.assert_allclose(read_codebook(path, ARRAY).weights, WEIGHTS, atol=1e-6)


def test_a_planet_file_turns_clockwise_and_downward_and_counts_from_a_dipole(tmp_path):
    def cut(name, peak_deg):
        off_deg = (np.arange(360) - peak_deg + 180) % 360 - 180
        rows = (f"{a} {min(30, 12 * (off / 30) ** 2):.2f}" for a, off in enumerate(off_deg))
        return "\n".join([f"{name} 360", *rows, ""])

    text = f"NAME panel\nGAIN 10 dBd\n{cut('HORIZONTAL', 20)}{cut('VERTICAL', 6)}"
    (tmp_path / "panel.msi").write_text(text)
    beams = read_codebook(tmp_path / "panel.msi", ARRAY)
    np.testing.assert_allclose(beams.peaks[0], to_vectors(*np.radians([96, -20])), atol=0.03)
    assert 10 * np.log10(beams.power.max()) == pytest.approx(12.15)


def phases(title="phase_{}_deg", values=None):
    values = np.degrees(np.angle(WEIGHTS)) if values is None else values
    return pd.DataFrame({title.format(i): column for i, column in enumerate(values.T)})


def test_weights_follow_their_beams_numbers_and_amplitudes_in_db(read):
    taper_db = np.array([-9.0, -4, -1, 0, 0, -1, -4, -9])
    table = phases().assign(beam_id=range(8), azimuth_deg=range(8))
    table = table.assign(**{f"Amplitude {i} (dB)": level for i, level in enumerate(taper_db)})
    expected = WEIGHTS * 10 ** (taper_db / 20)
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    np.testing.assert_allclose(read(table[::-1]).weights, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (phases(values=np.angle(WEIGHTS)), "as radians would"),
        (phases("phase_{}_rad"), "as degrees would"),
        (phases().assign(**{f"amp_{i}": -i for i in range(8)}), "never positive"),
    ],
)
def test_weights_that_belie_their_titles(read, table, message):
    with pytest.raises(InputError, match=message):
        read(table)


def test_a_planet_file_may_hold_gains_in_place_of_losses(tmp_path):
    loss_db = np.minimum(12 * (((np.arange(360) + 180) % 360 - 180) / 65) ** 2, 30)

    def gains(values):
        cut = "".join(f"{angle} {value:.2f}\n" for angle, value in enumerate(values))
        (tmp_path / "a.msi").write_text(f"GAIN 17 dBi\nHORIZONTAL 360\n{cut}VERTICAL 360\n{cut}")
        return read_codebook(tmp_path / "a.msi", ARRAY).gains(LEVEL[:, None], np.arange(1))

    np.testing.assert_allclose(gains(17 - loss_db), gains(loss_db), rtol=0.01)
