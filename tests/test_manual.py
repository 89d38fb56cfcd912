"""The manual's examples in their order, with commands in small forms, and its links."""

import json
import re
import shlex
import shutil
import warnings
from pathlib import Path

import pytest
from typer.main import get_command

import peers
from beamsim.config.methods import METHODS
from beamsim.tracking.simulation import TrackerResult
from beamsim_cli.main import app, execute
from beamsim_datasets import load_site, save_site
from beamsim_datasets.sites import io
from ckm.maps.registry import MAPS
from lines import overridden

pytestmark = pytest.mark.slow
ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
WALK, TUTORIAL = ROOT / "docs" / "twins.md", ROOT / "docs" / "tutorial.md"
pages = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)

TRAINING = "--folds 2 --features 10 --steps 3"
SMALL = {
    "run": f"{TRAINING} --n 20 --trials 1",
    "sweep": f"{TRAINING} --n 20 --trials 1 --threads 1",
    "track": "--n 20 --trials 1 --seconds 0.4 --force",
    "fit": f"{TRAINING} --cv-folds 2",
    "localize": "--n 20 --folds 2 --features 10 --trials 1",
    "ckm train": "--n 10",
    "measure": "--n 30",
    "examples": "--force",
    "dataset": "--routes 3",
    "view city": "--grid 40",
    "ckm export city.h5 --top 3 --grid": "--grid 40",
}


def examples(page):
    """Each Python block and each command line, with its language."""
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.M | re.S):
        if language == "python":
            yield language, block
        elif language in ("sh", "bash"):
            lines = re.findall(r"^beamsim ([^#\n]*)", block.replace("\\\n", ""), re.M)
            yield from (("sh", line) for line in lines)


@pytest.fixture(scope="module")
def example_files(town, tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    assert execute(["examples", "--out", str(folder)]) == 0
    save_site(town[::2], folder / ".etoile.h5")
    save_site(load_site("etoile-twin")[::10], folder / ".etoile-twin.h5")
    return folder


@pytest.fixture
def small_cli(example_files, cli, tmp_path):
    """Commands get thinned bundled sites. Python gets the whole ones."""
    shutil.copytree(example_files, tmp_path, dirs_exist_ok=True)

    def call(line):
        with pytest.MonkeyPatch.context() as patch:
            for name in ("etoile", "etoile-twin"):
                patch.setitem(io.BUNDLED, name, tmp_path / f".{name}.h5")
            return cli(shlex.split(line))

    return call


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.figures] * (page.stem in ("README", "tracking")))
        for page in PAGES
        if page not in (WALK, TUTORIAL)
    ],
    ids=lambda page: page.name,
)
def test_examples(page, small_cli):
    if "site trace streets" in page.read_text():
        peers.sionna()
    names = {}
    for language, text in examples(page):
        text = text.replace("= 2000, 20, 5", "= 14, 1, 1").replace("routes=50", "routes=2")
        if language == "python":
            with warnings.catch_warnings(action="ignore" if "deepmimo" in text else "error"):
                exec(compile(text, page.name, "exec"), names)
        elif "--scheduler" in text:  # It needs a cluster, which has a test of its own.
            command, words = get_command(app), shlex.split(text)
            while hasattr(command, "commands"):
                command = command.commands[words.pop(0)]
            command.make_context("beamsim", words)
        elif text.startswith("sweep --tracker"):
            small_cli(overridden(text, "--n 20 --trials 1 --routes 2 --seconds 0.2"))
        else:
            small_cli(
                overridden(text, next((v for k, v in SMALL.items() if text.startswith(k)), ""))
            )


@pytest.mark.parametrize("skipped", ["site convert", "site trace"], ids=["traced", "bundled"])
def test_the_walk_through_ends_near_the_best_beam(skipped, small_cli):
    if skipped != "site trace":
        peers.sionna()
    names = {}
    for language, text in examples(WALK):
        if language == "python":
            exec(compile(text, WALK.name, "exec"), names)
        elif not text.startswith((skipped, "examples")):  # The fixture has written those.
            printed = small_cli(text).out
    assert float(re.search(r"([\d.]+) of perfect", printed)[1]) > 0.9
    assert 0 <= names["search"].best_beam() < 3200


def test_the_tutorial(small_cli):
    for language, text in examples(TUTORIAL):
        if language == "sh":
            said = small_cli(
                text.replace("5x10,10x10,20x10", "4x2,8x2").replace("--jobs 2", "")
            ).err
        elif file := re.match(r"# (\w+\.py)\n", text):
            Path(file[1]).write_text(text)
        else:
            exec(compile(text, TUTORIAL.name, "exec"), {})
    assert "in any point is 0." in said
    assert {"ckm/TurningMap", "trusting/anchor"} <= set(
        re.split(r"[,\n]", Path("figure/numbers.csv").read_text())
    )
    assert Path("figure/differences.pdf").read_bytes().startswith(b"%PDF")


def test_the_glossary_names_every_column(small_cli):
    glossary = (ROOT / "docs" / "glossary.md").read_text()
    line = "run --scheme ckm --ckm anchor --n 20 --probes 2"
    keys = list(json.loads(small_cli(f"{line} --json").out)["results"][0])
    names = [*keys[1:], *list(TrackerResult.__annotations__)[1:]]
    assert not [name for name in names if f"`{name.removesuffix('_ci95')}`" not in glossary]
    headers = re.findall(r"^scheme +(.*)", small_cli(line).out, re.M)
    titles = [title for header in headers for title in re.split(r"  +", header.strip())]
    assert len(titles) == 22
    assert not [title for title in titles if not re.search(rf"[|,] {title}( \||,)", glossary)]


def test_the_manual_names_every_method():
    manual = "".join(page.read_text() for page in PAGES)
    assert not [name for name in (*METHODS, *MAPS) if f"`{name}`" not in manual]


@pages
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w-]", "", h.lower().replace(" ", "-")) for h in headings]
