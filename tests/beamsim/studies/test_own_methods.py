"""A user's own maps and schemes in a parameter sweep, its comparison and its repetition."""

import csv
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import ttest_rel

import beamsim
from beamsim import Execution, InputError, InputWarning, RunConfig, compare, repeat_sweep, sweep
from ckm import KnnMap

pytestmark = pytest.mark.slow
CONFIG = RunConfig(antennas="4x2", n=30, ckm="knn", folds=3, features=20, trials=3)
HERE = Execution(threads=1)


@pytest.fixture(autouse=True)
def no_reports(monkeypatch):
    monkeypatch.setattr("beamsim.studies.report.write_sweep_report", lambda *_: None)


def like_cppi(training):
    return training.fit_selector(1, 1, 1)


def raises(training):
    return 1 / 0


def too_few(training):
    return lambda positions_m: np.zeros(3)


def not_a_number(training):
    return lambda positions_m: np.full(len(positions_m), np.nan)


def out_of_range(training):
    return lambda positions_m: np.full(len(positions_m), 128)


def forgets_to_return(training):
    training.beams[:] = 0


class Wrapped:
    def fit(self, survey):
        self.inner = KnnMap().fit(survey)

    def predict(self, positions_m):
        return self.inner.predict(positions_m)


class Raising(Wrapped):
    def predict(self, positions_m):
        raise KeyError("wall")


class Short(Wrapped):
    def predict(self, positions_m):
        return super().predict(positions_m[:1])


class Blank(Wrapped):
    def predict(self, positions_m):
        paths = super().predict(positions_m)
        return replace(paths, gain=paths.gain * np.nan)


def test_a_scheme_with_the_weights_of_cppi_is_cppi(town):
    result = beamsim.run(town, replace(CONFIG, schemes=(like_cppi, "cppi"), probes=2))
    assert result["like_cppi"].capacity == result["cppi"].capacity


@pytest.mark.parametrize(
    ("scheme", "said"),
    [
        (raises, r"raised ZeroDivisionError \(test_own_methods.py, line \d+\)"),
        (too_few, r"the shape \(3,\)"),
        (not_a_number, "the beam nan"),
        (out_of_range, "from 0 to 127"),
        (forgets_to_return, "returned NoneType"),
    ],
)
def test_a_faulty_scheme_is_named_and_the_other_points_are_kept(scheme, said, town, tmp_path):
    config = replace(CONFIG, schemes=(scheme, "nearest"), trials=1)
    with pytest.raises(InputError, match=f"{scheme.__name__}.*{said}"):
        beamsim.run(town, config)
    result = sweep(town, config, {}, tmp_path, execution=HERE)
    assert [scheme.__name__ in failure.error for failure in result.failures] == [True]
    alone = beamsim.run(town, replace(config, schemes="nearest"))["nearest"]
    assert [row["capacity"] for row in result.rows] == [pytest.approx(alone.capacity)]


@pytest.mark.parametrize("faulty", [Raising, Short, Blank])
def test_a_faulty_map_is_named_and_the_other_points_are_kept(faulty, town, tmp_path):
    config = replace(CONFIG, schemes="ckm", trials=1)
    result = sweep(town, config, {"ckm": [faulty(), Wrapped(), "knn"]}, tmp_path, execution=HERE)
    assert [f"{faulty.__name__}.predict" in f.error for f in result.failures] == [True]
    assert [row["ckm"] for row in result.rows] == ["Wrapped", "knn"]


LOADING = """
import numpy as np

def loaded(training):
    return lambda positions_m: np.full(len(positions_m), np.loadtxt("beam.txt", int))
"""


def test_results_of_your_own_code_are_reused_only_on_request(cli, town_file, monkeypatch):
    monkeypatch.setattr("beamsim.studies.report.write_sweep_report", lambda *_: None)

    def capacities(beam, options="--n 9", out="out"):
        Path("beam.txt").write_text(str(beam))
        said = cli(
            f"sweep --site {town_file} --scheme mine.py:loaded,nearest --out {out} {options}"
        )
        rows = beamsim.load_sweep(out).rows
        return said.err, {(row["scheme"], row["n"]): row["capacity"] for row in rows}

    Path("mine.py").write_text(LOADING)
    first, fresh = capacities(1500)[1], capacities(1620, "--n 9,12", "fresh")[1]
    assert first["loaded", 9] != fresh["loaded", 9]
    said, kept = capacities(1620, "--n 9 --reuse all")
    assert kept == first and "Reused 2 of 2" in said
    # A sweep that grows also computes its own method's earlier points again.
    said, grown = capacities(1620, "--n 12")
    assert grown == fresh and "Reused 1 of 4" in said and "Computed 1 again" in said
    assert "Reused 0 of 4" in capacities(1620, "--n 12 --reuse none")[0]
    Path("mine.py").write_text(LOADING.replace("int))", "int) - 120)"))
    assert capacities(1620, "--n 9 --reuse all")[1]["loaded", 9] == first["loaded", 9]


def test_a_changed_file_of_beams_is_not_mixed_with_the_old(cli, town_file):
    line = f"sweep --site {town_file} --scheme nearest --antennas 2x1 --codebook w.csv --out out"
    Path("w.csv").write_text("1+0j,1+0j\n1+0j,-1+0j\n")
    cli(line)
    Path("w.csv").write_text("1+0j,0+1j\n1+0j,0-1j\n")
    assert "w.csv has changed" in cli(line, 2).err


def test_a_map_of_your_own_gets_the_trials_seed(town):
    seeds = []

    class Drawing(Wrapped):
        def fit(self, survey, seed):
            seeds.append(seed)
            return super().fit(survey)

    for seed in (1, 1, 2):
        beamsim.run(town, replace(CONFIG, schemes="ckm", ckm=Drawing(), trials=2, seed=seed))
    assert seeds[:2] == seeds[2:4] and len(set(seeds)) == 4


@pytest.mark.parametrize("options", [{}, {"position_error_m": 10}], ids=str)
def test_a_scheme_is_scored_only_on_the_beams_that_it_names(town, options):
    def fixed(training):
        return lambda positions_m: np.full(len(positions_m), 1500)

    config = replace(CONFIG, antennas="20x10", schemes=(fixed,), **options)
    one, four = (beamsim.run(town, replace(config, probes=k))["fixed"] for k in (1, 4))
    assert (four.capacity, four.probes, four.top5_accuracy) == (one.capacity, 0, one.top1_accuracy)


@pytest.fixture(scope="module")
def swept(town, tmp_path_factory):
    axes = {"antennas": ["4x2", "8x2"], "ckm": [Wrapped(), "anchor"]}
    config = replace(CONFIG, schemes=("ckm", "nearest", like_cppi))
    return sweep(town, config, axes, tmp_path_factory.mktemp("swept"), execution=HERE)


def test_a_paired_difference_is_students(swept, tmp_path):
    def values(scheme):
        wanted = {"scheme": scheme, "antennas": "8x2", "ckm": "anchor"}.items()
        return [row["fraction_of_perfect"] for row in swept.rows if wanted <= row.items()]

    compare(swept.folder, "nearest").save(tmp_path)
    with (tmp_path / "numbers.csv").open() as file:
        rows = {(row["antennas"], row["method"]): row for row in csv.DictReader(file)}
    mean, half = (float(rows["8x2", "ckm/anchor"][k]) for k in ("difference", "difference_ci95"))
    expected = ttest_rel(values("ckm"), values("nearest")).confidence_interval()
    assert (mean - half, mean + half) == pytest.approx(expected)
    assert r"like\_cppi (Wrapped)" in (tmp_path / "table.tex").read_text()
    figure = (tmp_path / "means.pdf").read_bytes()
    assert b"/MediaBox [ 0 0 252 " in figure and b"/Subtype /Image" not in figure
    with pytest.raises(InputError, match="ckm/anchor"):
        compare(swept, "ckm")


@pytest.mark.parametrize("name", ["Map alone (TurningMap)", "Our map with a long name " * 3])
def test_a_legend_fits_the_column(swept, tmp_path, monkeypatch, name):
    fits = []

    def measure(figure, _):
        figure.draw_without_rendering()
        box = figure.legends[0].get_window_extent()
        fits.append(box.x0 >= 0 and box.x1 <= figure.bbox.x1)

    monkeypatch.setattr("beamsim.studies.publication.save_figure", measure)
    compare(swept, "nearest", names={"nearest": name, "like_cppi/anchor": name.upper()}).save(
        tmp_path
    )
    assert fits == [True, True]


def test_a_repetition_needs_the_same_data_and_code(swept, town, tmp_path):
    own = [Wrapped(), like_cppi]
    with pytest.raises(InputError, match="needs your like_cppi"):
        repeat_sweep(swept.folder, tmp_path, site=town, own=own[:1])
    with pytest.raises(InputError, match="not the data"):
        repeat_sweep(swept.folder, tmp_path, site=town[1:], own=own)
    again = repeat_sweep(swept.folder, tmp_path / "same", site=town, own=own)
    assert [row["capacity"] for row in again.rows] == [row["capacity"] for row in swept.rows]

    (tmp_path / "other.py").write_text("def like_cppi(t):\n    return t.fit_selector(1, 0, 0)")
    other = runpy.run_path(str(tmp_path / "other.py"))["like_cppi"]
    with pytest.warns(InputWarning, match="like_cppi may not be the code"):
        repeat_sweep(swept.folder, tmp_path / "other", site=town, own=[Wrapped(), other])
