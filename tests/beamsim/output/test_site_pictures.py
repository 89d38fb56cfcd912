"""What the pictures of a site draw."""

from dataclasses import replace

import numpy as np
from matplotlib.figure import Figure

from beamsim.output.site_pictures import coverage_figure, draw_beams
from ckm import Link, Multipath
from codebooks import Codebook, PlanarArray
from scenes import mirror_site, street_points


def test_beams_are_coloured_by_their_azimuth():
    azimuth_deg = np.array([140, 180, 215])
    link = Link(Codebook(PlanarArray(32, 1, bearing_rad=np.pi), "dft", 4))
    paths = Multipath(np.ones((3, 1)), np.full((3, 1), np.pi / 2), np.radians(azimuth_deg)[:, None])
    axes = Figure().subplots()
    draw_beams(axes, street_points(3, 0), np.zeros(3), link.best_beams(paths)[0], link)
    drawn = axes.collections[0].get_array()
    np.testing.assert_allclose(drawn % 360, azimuth_deg, atol=1)
    np.testing.assert_allclose(np.diff(drawn), [40, 35], atol=2)


def test_coverage_shows_buildings_and_receivers_at_whole_coordinates():
    site, far = mirror_site(street_points(30, 0)), np.array([448_000, 5_411_000, 0])
    ring = np.array([[0, 0], [9, 0], [9, 9], [0, 0]]) + far[:2]
    site = replace(
        site,
        positions_m=site.positions_m + far,
        transmitter_m=site.transmitter_m + far,
        buildings=(ring,),
    )
    figure = coverage_figure(site)
    axes = figure.axes[0]
    np.testing.assert_array_equal(axes.collections[0].get_offsets(), site.positions_m[:, :2])
    np.testing.assert_array_equal(axes.patches[0].get_path().vertices, ring)
    figure.draw_without_rendering()
    assert all(float(label.get_text()) > 5e6 for label in axes.get_yticklabels())
