"""The manual's Python as it is written, its commands in small forms, and its links."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from typer.main import get_command

from beamsim_cli.main import app
from beamsim_datasets import io, save_site
from beamsim_datasets.table import write_table

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

TRAINING = "--folds 2 --features 10 --steps 3"
SMALL = {
    "run": f"{TRAINING} --n 20 --trials 1",
    "sweep": f"{TRAINING} --n 20 --trials 1 --threads 1",
    "fit": f"{TRAINING} --cv-folds 2",
    "localize": "--n 20 --folds 2 --features 10 --trials 1",
    "ckm train": "--n 10",
}
# These take minutes or need a cluster, so they are only parsed. They have tests of their own.
PARSED = re.compile(r"site trace|reproduce|--scheduler")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def users_files(town, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, y, _ = town.positions_m[::10].T
    write_table("positions.csv", {"x_m": x, "y_m": y})
    write_table("sweeps.csv", {"x_m": x, "y_m": y, "beam": (x > 0).astype(int)})
    rssi = {"WAP001": -40 - np.abs(x) / 10, "WAP002": -40 - np.abs(y) / 10}
    place = {"x_m": x, "y_m": y, "BUILDINGID": [2] * len(x), "FLOOR": [1] * len(x)}
    write_table("trainingData.csv", rssi | place)
    save_site(town[::4], "my_site.csv")
    save_site(town[::4], "small.h5")


@pages
def test_python_examples(page, users_files):
    names = {}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)


@pages
def test_commands(page, users_files, cli, tmp_path, monkeypatch):
    monkeypatch.setitem(io.BUNDLED, "etoile", tmp_path / "small.h5")
    for block in blocks(page, "toml"):
        (tmp_path / "sweep.toml").write_text(block)
    text = "".join(blocks(page, "(?:ba)?sh")).replace("\\\n", "")
    for line in re.findall(r"^beamsim (.*)", text, re.MULTILINE):
        if PARSED.search(line):
            command, words = get_command(app), shlex.split(line)
            while hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            command.make_context("beamsim", words)
        else:
            small = next((flags for name, flags in SMALL.items() if line.startswith(name)), "")
            cli(shlex.split(f"{line} {small}"))


@pages
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
