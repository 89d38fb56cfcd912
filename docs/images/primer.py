"""Draw primer.png beside this file, from the bundled site. It takes about two minutes."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import beamsim
from ckm import AnchorMap, Multipath

LABELS, FOLDS, REPEATS = 300, 5, 100
BLUE, ORANGE, GREEN = "#0072B2", "#D55E00", "#009E73"

link = beamsim.LinkConfig(antennas="20x10").link()
truth = beamsim.label("etoile", link)
site, rng = truth.site, np.random.default_rng(0)


def draw_codebook(axes):
    """The eight beams of a small array are easier to see than the 3,200 of the large one."""
    azimuth = np.linspace(-np.pi / 2, np.pi / 2, 721)[:, None]
    level_paths = Multipath(np.ones_like(azimuth), np.full_like(azimuth, np.pi / 2), azimuth)
    gain = beamsim.LinkConfig(antennas="8x1", oversampling=1).link().sweep(level_paths)
    axes.plot(azimuth, gain, color="#999999", linewidth=0.8)
    axes.fill(azimuth, gain[:, 5], color=BLUE)
    axes.set(thetamin=-90, thetamax=90, yticks=[], theta_zero_location="N")
    axes.set_title("(a) A codebook of eight beams")


def draw_site(axes, values, title, label, **style):
    x, y, _ = site.positions_m.T
    dots = axes.scatter(x, y, c=values, s=1.2, marker="s", linewidths=0, **style)
    axes.scatter(*site.transmitter_m[:2], s=80, marker="^", c="white", ec="k", zorder=3)
    axes.set(title=title, xlabel="x (m)", ylabel="y (m)", aspect="equal")
    axes.figure.colorbar(dots, label=label, shrink=0.8)


def gain_db(paths):
    return 10 * np.log10(paths.power.sum(axis=1))


def estimates_of_the_mean_gain():
    """From one random set of labels: the labels alone, the map alone, and cross-prediction."""
    order = rng.permutation(len(site))
    labelled, unlabelled = site[order[:LABELS]], site.positions_m[order[LABELS : LABELS + 3000]]
    predicted, errors = [], []
    for fold in np.array_split(np.arange(LABELS), FOLDS):
        model, unseen = AnchorMap().fit(labelled[np.delete(range(LABELS), fold)]), labelled[fold]
        predicted.append(gain_db(model.predict(unlabelled)))
        errors.append(gain_db(model.predict(unseen.positions_m)) - gain_db(unseen.paths))
    return gain_db(labelled.paths).mean(), np.mean(predicted), np.mean(predicted) - np.mean(errors)


def draw_estimates(axes):
    estimates = np.array([estimates_of_the_mean_gain() for _ in range(REPEATS)]).T
    for row, (values, colour) in enumerate(zip(estimates, (ORANGE, GREEN, BLUE), strict=True)):
        axes.scatter(values, row + rng.uniform(-0.2, 0.2, REPEATS), s=8, color=colour)
    axes.axvline(gain_db(site.paths).mean(), color="k", linestyle="--", label="True mean")
    axes.set_yticks(range(3), ["Labels\nalone", "Map\nalone", "Map, less its\nmeasured error"])
    axes.set(xlabel="Estimate of the mean path gain (dB)", ylim=(2.7, -0.7))
    axes.set_title(f"(d) Estimates from {REPEATS} sets of labels")
    axes.legend(loc="upper right")


figure = plt.figure(figsize=(10, 8), layout="constrained")
draw_codebook(figure.add_subplot(2, 2, 1, projection="polar"))

azimuth_deg = np.degrees(link.directions(truth.beams)[1])
panel = figure.add_subplot(2, 2, 2)
draw_site(panel, azimuth_deg, "(b) The best beam at each position", "Beam azimuth (°)")

labelled = site[rng.permutation(len(site))[:LABELS]]
chosen = beamsim.train_map(labelled, "mlp").beams(site.positions_m, link)
loss_db = 10 * np.log10(truth.gains / truth.received(chosen)[:, 0])
panel = figure.add_subplot(2, 2, 3)
title = f"(c) Where a map from {LABELS} labels (dots) is wrong"
draw_site(panel, loss_db, title, "Loss against the best beam (dB)", cmap="OrRd", vmin=0, vmax=30)
panel.scatter(*labelled.positions_m[:, :2].T, s=4, color="k")

draw_estimates(figure.add_subplot(2, 2, 4))
figure.savefig(Path(__file__).with_suffix(".png"), dpi=100)
