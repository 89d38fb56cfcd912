"""Twins, probes and coverage through `run`, `fit` and their files, with one import."""

from dataclasses import replace

import numpy as np
import pytest

import beamsim
from beamsim import FitConfig, LinkConfig, RunConfig

pytestmark = pytest.mark.slow
QUICK = RunConfig(n=60, schemes="ckm", ckm="anchor", antennas="8x4")


@pytest.fixture(scope="module")
def twin():
    return beamsim.load_site("etoile-twin")[::3]


def test_one_import_serves_a_task_and_every_repr_is_short(town, tmp_path):
    link, trained = LinkConfig(antennas="8x4"), beamsim.train_map(town[::5], "anchor")
    selector = beamsim.fit(town[::5], config=FitConfig(ckm="anchor"), scheme="ckm", cv_folds=2)
    beamsim.export_map(trained, tmp_path / "b.csv", town.positions_m, format="beams", link=link)
    np.testing.assert_array_equal(town[-1].positions_m, town.positions_m[-1:])
    result, search = beamsim.run(town, QUICK), trained.search([20, 60], link)
    swept = beamsim.sweep(town, QUICK, {}, tmp_path / "sweep")
    things = [town, town.paths, trained, trained.model, trained.area, selector, selector.rule]
    things += [result, *vars(result).values(), *result.outcomes.values(), swept, search]
    things += [link, link.link(), trained.model.forecast(town.positions_m)]
    assert all(len(repr(thing)) < 400 for thing in things), [
        type(t) for t in things if len(repr(t)) >= 400
    ]


def test_errors_name_the_python_parameter():
    with pytest.raises(beamsim.InputError, match=r"^`n`: -1"):
        RunConfig(n=-1)


def test_a_twin_answers_alone_and_is_saved_whole(town, twin, tmp_path):
    alone = beamsim.run(town, replace(QUICK, n=0, twin=twin, schemes="tuned-cppi"))
    assert alone["tuned-cppi"].capacity == alone["ckm"].capacity > alone["location"].capacity
    for labelled in (None, town[::20]):
        config = FitConfig(twin=twin, ckm="anchor")
        selector = beamsim.fit(labelled, config=config, scheme="ckm", cv_folds=0)
        selector.save(tmp_path / "s.h5")
        beamsim.fit_map(labelled, config).save(tmp_path / "m.h5")
        beams = selector.select(town.positions_m)
        np.testing.assert_array_equal(
            beamsim.load_selector(tmp_path / "s.h5").select(town.positions_m), beams
        )
        loaded = beamsim.load_map(tmp_path / "m.h5")
        np.testing.assert_array_equal(loaded.beams(town.positions_m, config), beams)
        assert loaded.findings["twin_trust"] == selector.findings["twin_trust"]


def test_a_twin_is_the_predictor_of_ppi_and_needs_no_folds(town, twin):
    config = replace(QUICK, n=6, twin=twin, features=60, schemes="erm,ppi,tuned-cppi")
    result = beamsim.run(town, config, references=False)
    assert min(result["ppi"].capacity, result["tuned-cppi"].capacity) >= result["erm"].capacity
    assert result["ppi"].fraction_of_perfect > result["erm"].fraction_of_perfect + 0.03


@pytest.mark.parametrize(
    ("change", "message"),
    [({"transmitter_m": [0, 0, 30]}, "base station"), ({"carrier_hz": 3.5e9}, "carrier")],
)
def test_a_twin_that_does_not_match_is_refused(town, twin, change, message):
    with pytest.raises(beamsim.InputError, match=message):
        beamsim.run(town, replace(QUICK, twin=replace(twin, **change)))


def test_the_effective_rate_is_capacity_times_the_time_left(town):
    config = replace(QUICK, schemes="ckm,set-b", probes=4, users=8, probe_us=100, period_ms=10)
    result = beamsim.run(town, config, references=False)
    assert (result["ckm"].probes, result["set-b"].probes) == (4, 4)
    assert result["ckm"].effective_rate == pytest.approx(result["ckm"].capacity * (1 - 0.32))
    assert result["set-b"].effective_rate == pytest.approx(result["set-b"].capacity * (1 - 0.04))


def test_a_saved_selectors_lists_cover_as_they_were_fitted_to(etoile, town, tmp_path):
    config = FitConfig(ckm="anchor", coverage=0.8)
    beamsim.fit(etoile[7::130], config=config, scheme="ckm", cv_folds=0).save(tmp_path / "s.h5")
    truth = beamsim.label(town)
    lists = beamsim.load_selector(tmp_path / "s.h5").select(truth.positions_m)
    best = (truth.received(lists) * (lists >= 0)).max(axis=1)
    assert (best >= truth.gains / 10**0.1).mean() == pytest.approx(0.8, abs=0.07)
    assert len(set((lists >= 0).sum(axis=1))) > 2


def test_a_sweep_over_measurements_and_searches_gives_what_runs_give(town, tmp_path):
    config = replace(QUICK, schemes="ckm,nearest", probes=3, probe_error_db=2)
    axes = {
        "measurement": ["exact", "sweep"],
        "search": ["shortlist", "feedback"],
        "antennas": ["4x4", "8x4"],
    }
    rows = beamsim.sweep(town, config, axes, tmp_path, execution=beamsim.Execution(threads=1)).rows
    assert len(rows) == 12  # nearest has no feedback.
    for row in rows[1::4]:
        single = replace(config, schemes=row["scheme"], **{axis: row[axis] for axis in axes})
        result = beamsim.run(town, single, references=False).results[0]
        assert row["effective_rate"] == pytest.approx(result.effective_rate)
