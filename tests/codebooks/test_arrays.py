import numpy as np
import pytest

import dense
from beamsim import InputError
from codebooks import Codebook, PlanarArray
from codebooks.directions import to_angles, to_vectors
from codebooks.shapes import parse_shape


def test_a_non_square_array_tells_y_from_z_and_zenith_from_azimuth():
    response = PlanarArray(5, 3).response(1.1, 0.4)
    np.testing.assert_allclose(response, dense.steering(5, 3, 1.1, 0.4))
    assert np.angle(response[1]) == pytest.approx(np.pi * np.cos(1.1))
    assert np.angle(response[3]) == pytest.approx(np.pi * np.sin(1.1) * np.sin(0.4))


def test_angles_and_vectors_are_inverse():
    zenith, azimuth = np.random.default_rng(0).uniform([0, -np.pi], np.pi, (50, 2)).T
    np.testing.assert_allclose(to_angles(3 * to_vectors(zenith, azimuth)), [zenith, azimuth])


def test_a_turned_sector_has_the_phases_of_its_elements_positions():
    a, b = 0.7, 0.2
    turn = np.array([[np.cos(a), -np.sin(a), 0], [np.sin(a), np.cos(a), 0], [0, 0, 1]])
    tilt = np.array([[np.cos(b), 0, np.sin(b)], [0, 1, 0], [-np.sin(b), 0, np.cos(b)]])
    elements = 0.7 * np.array([[0, y, z] for y in range(4) for z in range(3)]) @ (turn @ tilt).T
    array = PlanarArray(4, 3, spacing_wavelengths=0.7, bearing_rad=a, downtilt_rad=b)
    expected = np.exp(2j * np.pi * elements @ to_vectors(1.9, 0.3))
    np.testing.assert_allclose(array.response(1.9, 0.3), expected)
    np.testing.assert_allclose(array.response(np.pi / 2 + b, a), np.ones(12))


@pytest.mark.parametrize(
    ("zenith", "azimuth", "dbi"), [(90, 0, 8), (90, 32.5, 5), (122.5, 0, 5), (90, 180, -22)]
)
def test_the_3gpp_element(zenith, azimuth, dbi):
    response = PlanarArray(pattern="tr38901").response(*np.radians([zenith, azimuth]))
    assert 20 * np.log10(np.abs(response[0])) == pytest.approx(dbi)


@pytest.mark.parametrize("kind", ["angular", "dft"])
@pytest.mark.parametrize(("ny", "nz", "oversampling"), [(5, 3, 4), (1, 4, 2), (3, 1, 1), (1, 1, 4)])
def test_codebooks_follow_the_conventions(kind, ny, nz, oversampling):
    ours = Codebook(PlanarArray(ny, nz), kind, oversampling).weights()
    np.testing.assert_allclose(ours, dense.codebook(ny, nz, kind, oversampling), atol=1e-12)


def test_the_dft_codebook_is_a_kronecker_product_of_dft_matrices():
    def dft(n):
        return np.fft.fftshift(np.fft.ifft(np.eye(n), 4 * n, axis=0), axes=0) * 4 * np.sqrt(n)

    ours = Codebook(PlanarArray(4, 3), "dft").weights()
    np.testing.assert_allclose(ours, np.kron(dft(4), dft(3)), atol=1e-12)


@pytest.mark.parametrize("text", ["20x10", "20X10", "20×10", " 20 x 10 "])
def test_spellings_of_a_size(text):
    assert parse_shape(text) == (20, 10)


@pytest.mark.parametrize("text", ["20x", "x10", "20", "0x4", "-2x4", "2.5x4", "2x3x4", "9999x1"])
def test_bad_sizes(text):
    with pytest.raises(InputError, match=r"`antennas`.*NyxNz"):
        parse_shape(text)
