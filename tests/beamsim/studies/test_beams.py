import csv
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import replace

import distributed
import psutil
import pytest

import beamsim
from beamsim import Execution, InputError, RunConfig, load_sweep, sweep
from beamsim.simulator.channels import PathChannels
from ckm import KnnMap
from lines import overridden

pytestmark = pytest.mark.slow
CONFIG = RunConfig(ckm="knn", folds=3, features=30, schemes="ss,tuned-cppi,nearest", trials=3)
AXES = {"antennas": ["4x2", "8x2"], "n": [30, 50]}
FLAGS = "--ckm knn --folds 3 --features 30 --scheme ss,tuned-cppi,nearest --trials 3"
FLAGS += " --antennas 4x2,8x2 --n 30,50 --threads 1"
HERE, CELLS = Execution(threads=1), 36


def figures(result):
    return [{k: v for k, v in row.items() if k != "seconds"} for row in result.rows]


def interrupt_after(count):
    def progress(stage, done, total):
        if done >= count:
            raise KeyboardInterrupt

    return progress


@pytest.fixture(scope="module")
def unbroken(town, tmp_path_factory):
    return sweep(town, CONFIG, AXES, tmp_path_factory.mktemp("sweep"), execution=HERE)


def test_a_point_is_what_run_gives(town, unbroken):
    single = beamsim.run(town, replace(CONFIG, antennas="8x2", n=50))["tuned-cppi"]
    means = unbroken.means("capacity", ["antennas", "n", "scheme"])
    assert means["8x2", 50, "tuned-cppi"].mean == pytest.approx(single.capacity, rel=1e-3)


def test_the_folder_holds_a_tidy_table_the_configuration_and_figures(unbroken):
    with (unbroken.folder / "results.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert [float(row["capacity"]) for row in rows] == [row["capacity"] for row in unbroken.rows]
    assert len(rows) == CELLS
    assert {"scheme", "trial", "n", "fraction_of_perfect", "lambda", "seconds"} <= set(rows[0])
    manifest = json.loads((unbroken.folder / "sweep.json").read_text())
    assert (manifest["config"]["n"], "torch" in manifest["versions"]) == ([30, 50], True)
    assert (unbroken.folder / "capacity.pdf").read_bytes().startswith(b"%PDF")
    page = (unbroken.folder / "report.html").read_text()
    assert page.count("src=") == page.count('src="data:image/png') == 2


def test_maps_are_trained_once_per_split_and_labels_once_per_array(town, tmp_path, monkeypatch):
    fitted, labelled, label = [], [], PathChannels.of
    monkeypatch.setattr(
        KnnMap, "learn", lambda _, surveys: [fitted.append(1) or {} for _ in surveys]
    )
    monkeypatch.setattr(PathChannels, "of", lambda *given: labelled.append(1) or label(*given))
    axes = {"antennas": ["4x2", "8x2"], "probes": [1, 2], "position_error_m": [0, 3]}
    sweep(town, replace(CONFIG, n=30, trials=2), axes, tmp_path, execution=HERE)
    assert (len(fitted), len(labelled)) == (2 * (1 + CONFIG.folds), 2)


def test_it_resumes_after_ctrl_c(town, unbroken, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        sweep(town, CONFIG, AXES, tmp_path, execution=HERE, progress=interrupt_after(8))
    kept = load_sweep(tmp_path).rows
    resumed = sweep(town, CONFIG, AXES, tmp_path, execution=HERE)
    assert len(kept) == 8
    assert resumed.rows[:8] == kept
    assert figures(resumed) == figures(unbroken)


def test_a_second_writer_is_refused_and_kill_9_loses_nothing(town_file, unbroken, tmp_path, cli):
    line = f"sweep --site {town_file} {FLAGS} --out {tmp_path / 'out'}"
    with subprocess.Popen([sys.executable, "-m", "beamsim_cli", *line.split()]) as first:
        try:
            while first.poll() is None and len(list(tmp_path.glob("out/cells/*.json"))) < 4:
                time.sleep(0.01)
            os.kill(first.pid, signal.SIGSTOP)
            assert "another sweep is writing" in cli(line, status=2).err
        finally:
            first.kill()
    assert len(load_sweep(tmp_path / "out").rows) < CELLS
    cli(line)
    assert figures(load_sweep(tmp_path / "out")) == figures(unbroken)


def test_a_folder_with_something_else_is_refused(town, unbroken, tmp_path):
    with pytest.raises(InputError, match="seed = 0, not 1"):
        sweep(town, replace(CONFIG, seed=1), AXES, unbroken.folder, execution=HERE)
    with pytest.raises(InputError, match="whose site had other data"):
        sweep(town[1:], CONFIG, AXES, unbroken.folder, execution=HERE)
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(InputError, match="other files"):
        sweep(town, CONFIG, AXES, tmp_path)
    assert [file.name for file in tmp_path.iterdir()] == ["results.csv"]


def test_a_sweep_grows_by_only_its_new_points(town, unbroken, tmp_path):
    fewer = replace(CONFIG, trials=2, schemes="ss,nearest")
    before = sweep(town, fewer, {**AXES, "n": [30]}, tmp_path, execution=HERE).rows
    grown = sweep(town, CONFIG, AXES, tmp_path, execution=HERE)
    assert all(row in grown.rows for row in before)  # Their times too, so they were not run again.
    assert figures(grown) == figures(unbroken)
    again = sweep(town, fewer, {**AXES, "n": [30]}, tmp_path, execution=HERE)
    assert (len(again.rows), again.config) == (CELLS, grown.config)


def test_a_failed_point_is_reported_and_tried_again(
    town_file, unbroken, tmp_path, cli, monkeypatch
):
    line = f"sweep --site {town_file} {FLAGS} --out out"
    with monkeypatch.context() as patch:
        patch.setattr(KnnMap, "forecast", lambda *_: 1 / 0)
        assert "scheme=ss, trial=0: ZeroDivisionError" in cli(line, status=1).err
    assert {row["scheme"] for row in load_sweep("out").rows} == {"nearest"}
    assert "ZeroDivisionError" in (tmp_path / "out" / "report.html").read_text()
    cli(line)
    assert figures(load_sweep("out")) == figures(unbroken)


def test_a_cluster_gives_the_local_results_even_if_a_worker_is_killed(town, unbroken, tmp_path):
    options = {"host": "127.0.0.1", "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(2, **options) as cluster, distributed.Client(cluster) as client:
        pids, killed = client.run(os.getpid), []

        def kill_a_busy_worker(stage, done, total):
            if done >= 2 and not killed:
                killed.append(
                    next(worker for worker, tasks in client.processing().items() if tasks)
                )
                os.kill(pids[killed[0]], signal.SIGKILL)

        there = replace(HERE, scheduler=cluster.scheduler_address)
        hurt = sweep(
            town, CONFIG, AXES, tmp_path / "a", execution=there, progress=kill_a_busy_worker
        )
    assert killed
    assert figures(hurt) == figures(unbroken)


def test_a_scheduler_without_workers_and_a_lost_one_are_named(town, tmp_path, monkeypatch):
    monkeypatch.setattr("beamsim.studies.parallel._PATIENCE_SECONDS", 0)
    with distributed.LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address=None) as cluster:
        said = []

        def lose_the_scheduler(message):
            said.append(message)
            cluster.close()

        monkeypatch.setattr("beamsim.studies.parallel.warn", lose_the_scheduler)
        there = replace(HERE, scheduler=cluster.scheduler_address)
        with pytest.raises(InputError, match=r"was lost.*the same command resumes"):
            sweep(town, CONFIG, AXES, tmp_path, execution=there)
    assert "has no workers" in said[0]


def test_users_text_stays_text_in_reports(town, tmp_path):
    site = replace(town, name="<script>$\\x$", metadata={"credit": "<b>me</b>"})
    config = replace(CONFIG, antennas="4x2", n=30, schemes="erm", trials=1)
    sweep(site, config, {}, tmp_path / "sweep", execution=HERE)
    beamsim.write_run_report(beamsim.run(site, config), tmp_path / "run")
    for folder in ("sweep", "run"):
        page = (tmp_path / folder / "report.html").read_text()
        assert "&lt;script&gt;" in page
        assert "<script>" not in page
        assert "<b>me" not in page
    assert {file.stem for file in tmp_path.glob("run/*.pdf")} == {"site", "beams", "loss", "cdf"}


def test_local_jobs_need_no_dask_and_give_the_same_results(town, unbroken, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    result = sweep(town, CONFIG, AXES, tmp_path, execution=replace(HERE, jobs=2))
    assert figures(result) == figures(unbroken)


def test_a_killed_local_worker_fails_its_points_and_the_next_run_mends_them(town, tmp_path):
    def kill_the_workers(stage, done, total):
        for child in psutil.Process().children() if done == 1 else ():
            if "LokyProcess" in " ".join(child.cmdline()):
                child.kill()

    jobs = replace(HERE, jobs=2)
    hurt = sweep(town, CONFIG, AXES, tmp_path, execution=jobs, progress=kill_the_workers)
    assert len(hurt.rows) + len(hurt.failures) == CELLS
    assert "Use fewer jobs" in hurt.failures[0].error
    assert len(sweep(town, CONFIG, AXES, tmp_path, execution=HERE).rows) == CELLS


@pytest.mark.parametrize("stop", ["ctrl-c", "kill -9"])
def test_local_workers_end_with_their_sweep(town_file, tmp_path, stop):
    line = overridden(
        f"sweep --site {town_file} {FLAGS} --out {tmp_path}/out",
        "--scheme nearest --trials 2000 --jobs 2",
    )
    with subprocess.Popen(
        [sys.executable, "-m", "beamsim_cli", *line.split()],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as parent:
        try:
            while parent.poll() is None and not list(tmp_path.glob("out/cells/*.json")):
                time.sleep(0.01)
            assert len(psutil.Process(parent.pid).children()) >= 2
            if stop == "ctrl-c":
                os.killpg(parent.pid, signal.SIGINT)
            else:
                parent.kill()
                parent.wait()
            # The pipe closes only when every worker has ended too.
            printed = parent.communicate(timeout=60)[1]
        finally:
            with suppress(ProcessLookupError):
                os.killpg(parent.pid, signal.SIGKILL)
    if stop == "ctrl-c":
        assert (parent.returncode, printed.partition("coverage)\n")[2]) == (
            1,
            "Error: Interrupted.\n",
        )
