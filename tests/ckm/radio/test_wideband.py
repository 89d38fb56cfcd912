"""Wideband links, against a dense channel on every tone."""

from dataclasses import replace

import numpy as np
import pytest

import beamsim
import peers
from beamsim import FitConfig, InputError, InputWarning, LinkConfig, RunConfig, TrackConfig
from beamsim_datasets import Trip
from ckm import Link, channel
from scenes import mirror_site, street_points, street_site

SITE = mirror_site(street_points(30, 0))
BAND = {"antennas": "8x4", "subcarriers": 16, "bandwidth_hz": 4e8}


def dense(paths, link):
    """The gain (receivers, tones, beams)."""
    tones = (np.arange(link.subcarriers) - link.subcarriers // 2) / link.subcarriers
    gains = []
    for offset_hz in tones * link.bandwidth_hz:
        turned = replace(paths, gain=paths.gain * np.exp(-2j * np.pi * offset_hz * paths.delay_s))
        h = channel(turned, link.tx.array, link.rx.array)
        gains.append(np.abs(link.tx.weights().conj() @ h @ link.rx.weights().T) ** 2)
    return np.stack(gains, 1).reshape(len(paths), len(tones), -1)


@pytest.mark.parametrize("tones", [2, 7, 9, 30, 64])
@pytest.mark.parametrize("receiver", ["1x1", "2x2"])
def test_beams_gains_and_capacity(tones, receiver):
    config = LinkConfig(**BAND | {"subcarriers": tones}, ue_antennas=receiver, oversampling=2)
    gains, labels = dense(SITE.paths, link := config.link()), beamsim.label(SITE, config)
    mean, rows = gains.mean(axis=1), np.arange(len(SITE))
    np.testing.assert_allclose(link.sweep(SITE.paths), mean, atol=1e-9 * mean.max())
    np.testing.assert_allclose(labels.gains, mean.max(axis=1))
    np.testing.assert_allclose(mean[rows, labels.beams], labels.gains)
    np.testing.assert_allclose(labels.received(rows[:, None] + 40)[:, 0], mean[rows, rows + 40])
    capacity = link.capacity(gains[rows, :, labels.beams]).mean(axis=1)
    np.testing.assert_allclose(labels.capacity, capacity)
    assert Link.from_dict(link.to_dict()) == link


def test_paths_a_whole_symbol_apart_add_as_on_one_tone():
    paths = replace(SITE.paths, delay_s=np.arange(8) * np.ones((30, 1)) * 16 / 4e8)
    wide, narrow = LinkConfig(**BAND).link(), LinkConfig(antennas="8x4").link()
    np.testing.assert_allclose(wide.best_beams(paths)[1], narrow.best_beams(paths)[1])


@peers.needs_shared
def test_the_papers_site():
    config = LinkConfig(subcarriers=64, bandwidth_hz=4e8)
    assert beamsim.label(peers.PAPER_SITE, config).capacity.mean() == pytest.approx(
        2.9706, abs=5e-5
    )


def test_searches_probe_and_are_scored_on_the_tones():
    config = RunConfig(**BAND, n=8, schemes="hierarchical,exhaustive", ckm="knn")
    result = beamsim.run(SITE, config)
    gains = dense(SITE.paths[result.split.scored], config.link())
    for outcome in result.outcomes.values():
        own = gains[np.arange(len(gains)), :, outcome.chosen]
        np.testing.assert_allclose(outcome.capacity, config.link().capacity(own).mean(axis=1))
    assert result["exhaustive"].fraction_of_perfect > 0.99


def test_a_simulated_sweep_reads_the_mean_power():
    errors = beamsim.Accuracy(power_db=0, position_m=0)
    config = FitConfig(**BAND, measurement="sweep", label_errors=errors, power_dbm=90)
    mean = dense(SITE.paths, config.swept_link()).mean(axis=1)
    assert np.abs(10 * np.log10(beamsim.measure(SITE, config).powers / 1e9 / mean)).max() < 0.6


def test_tracking_is_scored_on_the_tones():
    ends = street_points(2, 3)
    config = TrackConfig(**BAND, trackers="filter", routes=[Trip([0, 1], ends)], n=1)
    result = beamsim.track(street_site(), config)
    exact = mirror_site(ends[0] + result.timeline.time_s[:, None] * (ends[1] - ends[0]))
    gains = dense(exact.paths, config.link())
    for name, beams in result.timeline.beam.items():
        capacity = config.link().capacity(gains[np.arange(len(gains)), :, beams]).mean()
        assert result[name].capacity == pytest.approx(capacity, rel=1e-3)


def test_without_delays_a_site_is_refused_and_a_map_says_so(tmp_path):
    flat, config = replace(SITE, paths=replace(SITE.paths, delay_s=None)), FitConfig(**BAND)
    swept = replace(config, measurement="sweep")
    for work, options in (
        (beamsim.label, config),
        (beamsim.fit_map, config),
        (beamsim.measure, swept),
    ):
        with pytest.raises(InputError, match="`subcarriers`: site has no delays"):
            work(flat, options)
    trained = beamsim.fit_map(SITE, replace(swept, ckm="anchor"))
    with pytest.warns(InputWarning, match="has not learnt delays"):
        trained.beams(SITE.positions_m, config)
    with pytest.warns(InputWarning, match="has not learnt delays. They come from geometry"):
        beamsim.export_map(trained, tmp_path / "h.npz", [[50, 20]], format="channels", link=config)
    trained = beamsim.fit_map(SITE, replace(swept, ckm="knn"))
    with pytest.raises(InputError, match="has not learnt delays"):
        beamsim.export_map(trained, tmp_path / "h.npz", [[50, 20]], format="channels", link=config)
