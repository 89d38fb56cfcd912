"""No exported column or digit is lost."""

import re

import numpy as np
import openpyxl
import pytest
from scipy.io import loadmat

import beamsim
from beamsim import InputError
from beamsim_datasets.tables.writing import write_table
from scenes import mirror_site, street_points


def test_every_column_gets_a_distinct_name_that_matlab_allows(tmp_path):
    titles = ["a_b", "a_b_3", "a b", "a-b", "end", "2nd", "z" * 70 + "1", "z" * 70 + "2"]
    write_table(tmp_path / "t.mat", {title: np.array([i]) for i, title in enumerate(titles)})
    saved = {k: v.item() for k, v in loadmat(tmp_path / "t.mat").items() if k[:2] != "__"}
    assert sorted(saved.values()) == list(range(len(titles)))
    assert all(re.fullmatch(r"[a-z]\w{0,62}", name) and name != "end" for name in saved)
    assert (saved["a_b"], saved["a_b_3"]) == (0, 1)


def test_a_workbook_keeps_every_digit(tmp_path):
    columns = {"id": np.array([2**62 + 1, 12]), "x": np.array([0.1 + 0.2, 1 / 3])}
    write_table(tmp_path / "t.xlsx", columns)
    rows = list(openpyxl.load_workbook(tmp_path / "t.xlsx").active.values)
    assert rows[1:] == [(str(2**62 + 1), 0.1 + 0.2), (12, 1 / 3)]


def test_channels_too_large_for_matlab_are_refused_before_the_work(tmp_path, monkeypatch):
    trained = beamsim.train_map(mirror_site(street_points(20, 0)), "knn")
    monkeypatch.setattr(trained.model, "predict", None)
    with pytest.raises(InputError, match=r"2\.4 GiB.*Write \.npz"):
        beamsim.export_map(
            trained,
            tmp_path / "h.mat",
            street_points(80_000, 1),
            format="channels",
            link=beamsim.LinkConfig(antennas="64x64").link(),
        )
