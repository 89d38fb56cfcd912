import numpy as np
import pytest

from beamsim import Execution, LocalizeConfig, localize, reproduce
from beamsim.paper import reproduction
from beamsim.paper.figures import FIGURES
from beamsim.paper.localization import split_rows
from beamsim.paper.reproduction import published_values
from beamsim.paper.synthetic import SyntheticStudy
from beamsim.studies.study import CREDIT
from beamsim_datasets import Fingerprints

pytestmark = [pytest.mark.slow, pytest.mark.figures]


def hall(rows=300):
    """Log-distance loss from six access points, heard five times at each place."""
    rng = np.random.default_rng(0)
    positions = np.repeat(rng.uniform(0, 40, (rows // 5, 2)), 5, axis=0)
    distance = np.linalg.norm(positions[:, None] - rng.uniform(0, 40, (6, 2)), axis=2)
    return Fingerprints(-40 - 25 * np.log10(1 + distance) + rng.normal(size=(rows, 6)), positions)


def test_every_scheme_locates_far_better_than_the_halls_centre():
    results = localize(hall(), LocalizeConfig(n=80, schemes="all", folds=3, features=100))
    assert len(results) == 8
    centre_m = np.linalg.norm(hall().positions_m - 20, axis=1).mean()
    assert all(values["error_m"].mean < centre_m / 2 for values in results.values())


@pytest.mark.parametrize(("split", "leaks"), [("random", True), ("position", False)])
def test_only_the_random_split_leaks(split, leaks):
    positions = hall().positions_m
    test, train = split_rows(positions, split, np.random.default_rng(0))
    assert sorted([*test, *train]) == list(range(300))
    assert np.isin(positions[test, 0], positions[train, 0]).any() == leaks


@pytest.mark.parametrize(("task", "expected"), [("mean", 4 / 100), ("regression", 2 * 3 / 97)])
def test_erms_error_on_the_papers_data_model_is_the_closed_form(task, expected):
    compute = SyntheticStudy(task, (100,), (0.5,), 1).worker()
    errors = [
        compute({"n": 100, "r2": 0.5, "scheme": "erm", "trial": t})["mse"] for t in range(400)
    ]
    assert np.mean(errors) == pytest.approx(expected, rel=0.2)


def test_the_published_values():
    curves = [published_values("mean").curves("mse", r2)["tuned-cppi"] for r2 in (0.25, 0.4, 0.75)]
    assert [round(curve[100].mean, 4) for curve in curves] == [0.0377, 0.0340, 0.0201]


@pytest.mark.parametrize("name", FIGURES)
def test_every_figure_is_drawn_beside_the_published_one(name, town, tmp_path, monkeypatch):
    full = reproduction.RunConfig
    small = {"steps": 5, "features": 20, "folds": 2, "ckm": "knn"}
    monkeypatch.setattr(reproduction, "RunConfig", lambda **given: full(**given, **small))
    options = {"site": town[::8], "fingerprints": hall(), "execution": Execution(threads=1)}
    result = reproduce(name, tmp_path, quick=True, trials=1, n=[30], **options)
    assert not result.failures
    assert {row["scheme"] for row in result.rows} >= set(FIGURES[name].schemes)
    assert set(published_values(name).values) <= set(result.layout.metrics)
    assert CREDIT in (tmp_path / "report.html").read_text()
