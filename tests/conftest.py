import gc
import os
from dataclasses import dataclass

import pytest
from hypothesis import HealthCheck, settings

# The problems here are small, so threads would only wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")
gc.set_threshold(50_000)  # With torch and Sionna loaded, each full collection is slow.

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=int(os.environ.get("BEAMSIM_EXAMPLES", 60)),
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def etoile():
    from beamsim_datasets import load_site

    return load_site("etoile")


@pytest.fixture(scope="session")
def town(etoile):
    """Every 41st point of the bundled site, with and without paths."""
    return etoile[::41]


@pytest.fixture(scope="session")
def town_file(town, tmp_path_factory):
    from beamsim_datasets import save_site

    path = tmp_path_factory.mktemp("town") / "town.h5"
    save_site(town, path)
    return path


@pytest.fixture(autouse=True)
def sweeps_without_figures(request, monkeypatch):
    """Most small sweeps would spend longer on their figures than on their points."""
    if not request.node.get_closest_marker("figures"):
        monkeypatch.setattr("beamsim.studies.report._figure", lambda *_: None)
        monkeypatch.setattr("beamsim.studies.report.publish", lambda *_: b"")


@dataclass
class Answer:
    status: int
    out: str
    err: str


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder, and check its exit status."""
    from beamsim_cli.main import execute

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")

    def call(line, status=0):
        capsys.readouterr()
        answer = Answer(
            execute(line.split() if isinstance(line, str) else line), *capsys.readouterr()
        )
        assert answer.status == status, answer.err
        return answer

    return call
