import gzip
from dataclasses import replace

import numpy as np
import pytest

from beamsim import InputError, InputWarning, label
from beamsim_datasets import load_site, summarise
from foreign_files import SETUP_TEXT, p2m_text, txrx_text
from scenes import GROUND, assert_same_paths, mirror_site, street_points, wall

SITE = mirror_site(street_points(6, 0))


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "town.paths.t001_01.r002.p2m"
    path.write_text(p2m_text(SITE, 30), newline="")
    return path


def without_paths(site, rows):
    gain = site.paths.gain.copy()
    gain[rows] = 0
    return replace(site, paths=replace(site.paths, gain=gain))


@pytest.mark.parametrize("comments", [0, 1, 18, 21])
def test_comment_lines_are_never_counted(file, comments):
    file.write_text(p2m_text(SITE, 30, comments=comments))
    site = load_site(file, traced_power_dbm=30)
    assert_same_paths(site.paths, SITE.paths)
    np.testing.assert_allclose(site.positions_m, SITE.positions_m)
    np.testing.assert_array_equal(site.paths.interactions, SITE.paths.interactions)


def test_it_is_recognised_by_content_with_fortran_numbers_and_gzip(file):
    odd = file.with_name("export.dat")
    odd.write_bytes(gzip.compress(file.read_bytes().replace(b"e-07", b"D-07")))
    assert_same_paths(load_site(odd, traced_power_dbm=30).paths, SITE.paths)


def test_the_transmit_power_is_never_assumed(file):
    with pytest.raises(InputError, match="`traced_power_dbm`"):
        load_site(file)
    file.with_name("town.txrx").write_text(txrx_text({1: 30}))
    assert_same_paths(load_site(file).paths, SITE.paths)
    with pytest.warns(InputWarning) as caught:
        load_site(file, traced_power_dbm=0, carrier_hz=28e9)
    assert "state 30" in str(caught[0].message)
    assert "+30.0 dB from free-space" in str(caught[1].message)


def test_a_project_with_several_transmitters_and_receiver_sets(tmp_path):
    other = mirror_site(SITE.positions_m, transmitter=(5, 5, 20))
    (tmp_path / "area").mkdir()
    (tmp_path / "town.txrx").write_text(txrx_text({1: 30, 2: 7}))
    (tmp_path / "town.setup").write_text(SETUP_TEXT)
    for tx, site, power in ((1, SITE, 30), (2, other, 7)):
        for rx, rows in ((3, slice(0, 2)), (4, slice(2, 6))):
            name = f"town.paths.t001_0{tx}.r00{rx}.p2m"
            (tmp_path / "area" / name).write_text(p2m_text(site[rows], power))
    found = load_site(tmp_path, transmitter=2)
    assert_same_paths(found.paths, other.paths)
    assert found.carrier_hz == 28e9
    for choice in (None, 5):
        with pytest.raises(InputError, match="one of: 1, 2"):
            load_site(tmp_path, transmitter=choice)


def test_any_number_of_paths(file):
    many = mirror_site(SITE.positions_m, [(wall(90, 100 + 3 * i),) for i in range(40)])
    many = without_paths(many, (1, slice(26, None)))
    file.write_text(p2m_text(many))
    assert load_site(file, traced_power_dbm=0).paths.counts.tolist() == [40, 26, 40, 40, 40, 40]


def test_receivers_without_paths_are_counted_and_left_out(file):
    file.write_text(p2m_text(without_paths(SITE, [0, 3])))
    site = load_site(file, traced_power_dbm=0)
    assert (summarise(site).receivers, summarise(site).uncovered) == (4, 2)
    np.testing.assert_array_equal(label(site).beams, label(SITE).beams[[1, 2, 4, 5]])


def test_a_beam_at_an_imported_line_of_sight_has_the_full_array_gain(file):
    """The direction is a beam's own, and neither it nor the array is symmetric."""
    sin_azimuth, cos_zenith = 0.35, -0.2
    across = np.sqrt(1 - cos_zenith**2)
    toward = np.array([across * np.sqrt(1 - sin_azimuth**2), across * sin_azimuth, cos_zenith])
    file.write_text(p2m_text(mirror_site(50 * toward[None] + [0, 0, 12], [()])))
    found = label(load_site(file, traced_power_dbm=0))
    assert found.beams[0] == 54 * 40 + 16
    assert found.gains[0] == pytest.approx(200 * found.site.paths.power[0, 0])


def test_phases_from_delays_put_the_two_ray_null_where_it_belongs(file):
    """Without a wall's phase shift, the rays cancel where they differ by half a wavelength."""
    difference = 40.5 * 299_792_458 / 28e9
    direct = (13.5**2 - 10.5**2 - difference**2) / (2 * difference)
    x = np.sqrt(direct**2 - 10.5**2) + np.linspace(-0.5, 0.5, 11)
    site = mirror_site(np.column_stack([x, 0 * x, 1.5 + 0 * x]), [(), (GROUND,)], reflection=1)
    file.write_text(p2m_text(site, phase=False))
    with pytest.raises(InputError, match="`carrier_hz`"):
        load_site(file, traced_power_dbm=0)
    with pytest.warns(InputWarning, match="rough"):
        gain = load_site(file, traced_power_dbm=0, carrier_hz=28e9).paths.gain
    depth = np.abs(gain.sum(axis=1) / gain[:, 0])
    assert depth.argmin() == 5
    assert depth[5] < 0.01


def test_faults_name_the_file_and_the_line(file):
    lines = file.read_text().splitlines(keepends=True)
    file.write_text("".join(lines[:50]))
    with pytest.raises(InputError, match=r"p2m, line 50: the file ends too early"):
        load_site(file, traced_power_dbm=0)
    file.write_text("".join([*lines[:7], "nan 3 1.5\n", *lines[8:]]))
    with pytest.raises(InputError, match=r"p2m, line 8: expected the receiver's x y z"):
        load_site(file, traced_power_dbm=0)
    file.write_text("".join([lines[0], "999999999999\n", *lines[2:]]))
    with pytest.raises(InputError, match="ends too early"):
        load_site(file, traced_power_dbm=0)


def write_project(folder, sets, name="town", txrx=None, setup=SETUP_TEXT):
    (folder / f"{name}.txrx").write_text(txrx or txrx_text({1: 5}))
    (folder / f"{name}.setup").write_text(setup)
    for number, site in sets.items():
        (folder / f"{name}.paths.t001_01.r00{number}.p2m").write_text(p2m_text(site, 5))


@pytest.mark.parametrize("transmitting", [(1, 2), (1, 2, 3)])
def test_base_stations_are_no_users_even_if_users_transmit(tmp_path, transmitting):
    stations = mirror_site(np.array([[0.0, 0, 12], [60, 10, 12]]), [(GROUND,)])
    sets = {1: stations[:1], 2: stations[1:], 3: SITE}
    write_project(tmp_path, sets, txrx=txrx_text(dict.fromkeys(transmitting, 5)))
    np.testing.assert_allclose(load_site(tmp_path).positions_m, SITE.positions_m)


@pytest.mark.parametrize("end", ["transmitter", "receiver"])
def test_an_antenna_at_either_end_is_reported(tmp_path, end):
    kinds = {0: "isotropic", 4: "Horn", 5: "Patch"}
    setup = "".join(f"begin_<antenna> a\nantenna {n}\ntype {kind}\n" for n, kind in kinds.items())
    txrx = txrx_text({1: 5}) + "project_id 2\nbegin_<receiver>\nend_<receiver>\n"
    write_project(tmp_path, {2: SITE}, txrx=txrx, setup=setup + SETUP_TEXT)
    assert "antennas" not in load_site(tmp_path).metadata
    (tmp_path / "town.txrx").write_text(txrx.replace(f"end_<{end}>", f"antenna 4\nend_<{end}>"))
    with pytest.warns(InputWarning, match=r"traced antennas \(Horn\)"):
        load_site(tmp_path)


@pytest.mark.parametrize("name", ["all_paths", "a.paths.b"])
def test_other_outputs_are_passed_over_or_named(tmp_path, name):
    write_project(tmp_path, {2: without_paths(SITE, [1])}, name)
    rows = "".join(f"{i} {x} {y} {z} 9 90\n" for i, (x, y, z) in enumerate(SITE.positions_m))
    (tmp_path / f"{name}.pl.t001_01.r002.p2m").write_text(rows)
    (tmp_path / f"{name}.cir.t001_01.r002.p2m").write_text(
        "# interactions\n1\n1 1\n1 9 1e-7 1e-9\n"
    )
    np.testing.assert_allclose(load_site(tmp_path).positions_m, SITE.positions_m)
    assert load_site(tmp_path / f"{name}.paths.t001_01.r002.p2m").name == name
    for ending, what in {"cir.t001_01.r002.p2m": "impulse responses", "setup": "settings"}.items():
        with pytest.raises(InputError, match=f"{what}, not its paths. Give the .paths file"):
            load_site(tmp_path / f"{name}.{ending}")
