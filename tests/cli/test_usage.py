import os
import pty
import re
import signal
import subprocess
import sys
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path

import pytest

import beamsim
from surface import commands

pytestmark = pytest.mark.slow
QUICK = "--scheme ckm --ckm anchor --n 30"
PROGRAM = [sys.executable, "-m", "beamsim_cli"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("run --antennas 20x", "--antennas: '20x' is not an array size"),
        ("run --n 0", "--n: 0"),
        ("run --n many", "--n: 'many' is not a whole number"),
        ("run --n 7", "fewer than the 8 folds"),
        ("run --n 50000", "Give a number under 38,613"),
        ("run --n 30,60", "`beamsim sweep` takes lists"),
        ("run --scheme tuned-cpi", "Did you mean 'tuned-cppi'?"),
        ("run --scheme mcppi", "--selector mlp"),
        ("run --selector mpl --scheme mcppi", "--selector: 'mpl' is unknown. Did you mean 'mlp'?"),
        ("run --measurement handest", "Did you mean 'handset'?"),
        ("run --label-errors arival=3", "Did you mean 'arrival'?"),
        ("run --measurement sweep --label-errors delay=3", "--measurement sweep reports nothing"),
        ("run --base-station 1,2,3", "--base-station describes a table of sweeps"),
        ("run --coverage 0.99 --n 50", "at least 99 labelled"),
        ("run --coverage 0.9 --probes 4", "Leave out --probes"),
        ("run --codebook absent.csv", "absent.csv: no such file"),
        ("run --bearing auto", "--bearing can be fitted only"),
        ("run --twin etoile-twin --n 0 --scheme erm", "erm learns from labels alone"),
        ("run --out r.html", "as a folder"),
        ("sweep --trials 100000000 --out s", "--trials: 100000000 is not allowed"),
        ("fit --out s.h5", "Give labels, --buildings or a --twin"),
        ("ckm train --out m.csv", "End it in .h5"),
        ("labels --out l.json", ".json"),
        ("run --ckm ancor", "Did you mean 'anchor'?"),
        ("run --antenas 4x4", "--antennas"),
        ("run --lambda 2", "--lambda"),
        ("run --position-error nan", "--position-error"),
        ("run --probes 0", "--probes"),
        ("run --device cuda:99", "--device"),
        ("run --site absent.p2m", "absent.p2m: no such file"),
        ("run --site empty.h5", "empty.h5: the file is empty"),
        ("run --site cut.h5", "cut.h5: damaged"),
        ("run --site .", "no site was found"),
        ("swep", "sweep"),
        ("sweep --n 30,0 --out s", "--n: 0"),
        ("sweep --config absent.toml --out s", "absent.toml"),
        ("reproduce meen", "Did you mean 'mean'?"),
        ("reproduce localization", "--data"),
        ("site convert etoile --out site.docx", "'.docx'"),
        ("site info --plot a.bmp", "'.bmp'"),
        ("site trace munich --position 1,2 --out m.h5", "--position"),
        ("labels --out empty.h5/a.csv", "not a folder"),
        ("ckm train --n 0 --out m.h5", "--n"),
        ("ckm eval cut.h5", "cut.h5: damaged"),
        ("select absent.h5 absent.csv", "absent.h5: no such file"),
        ("fit --labelled etoile --out s.h5", "--unlabelled"),
        ("localize --data absent.csv", "absent.csv"),
    ],
)
def test_bad_input_gets_one_line_and_status_2(cli, town_file, tmp_path, line, words):
    (tmp_path / "empty.h5").touch()
    (tmp_path / "cut.h5").write_bytes(town_file.read_bytes()[:20_000])
    answer = cli(line, status=2)
    assert (answer.out, answer.err.count("\n")) == ("", 1)
    assert words in answer.err
    assert {file.name for file in tmp_path.iterdir()} == {"empty.h5", "cut.h5"}


def test_an_array_may_be_written_three_ways(cli, town_file):
    outputs = {cli(f"labels --site {town_file} --antennas 20{x}10 --json").out for x in "xX×"}
    assert len(outputs) == 1


def test_an_option_reads_the_same_everywhere():
    def as_number(default):
        """Where an option takes a list, its default is text."""
        return float(default) if re.fullmatch(r"-?[\d.]+(e.\d+)?", str(default)) else default

    texts, defaults = defaultdict(set), defaultdict(set)
    for _, command in commands():
        for option in (p for p in command.params if p.opts[0].startswith("--")):
            assert option.help and option.rich_help_panel, option.opts
            texts[option.opts[0]].add(option.help)
            defaults[option.opts[0]] |= {as_number(option.default)} - {None}
    assert {name for name, found in texts.items() if len(found) > 1} == {
        *("--routes", "--period-ms", "--transmitter"),  # `ckm export` takes narrower forms.
    }
    # `ckm train` defaults to auto, `localize` to the paper's n, and `track` to a real radio.
    of_track = {"--measurement", "--probes", "--period-ms", "--position-error", "--probe-error-db"}
    assert {name for name, found in defaults.items() if len(found) > 1} == {
        "--ckm",
        "--n",
        *of_track,
    }


@pytest.mark.parametrize(("name", "command"), list(commands()), ids=dict(commands()))
def test_help_is_short_with_an_example_and_help_all_is_whole(cli, name, command, monkeypatch):
    monkeypatch.setattr("typer.rich_utils.MAX_WIDTH", 80)
    short, whole = (cli(f"{name} {flag}").out for flag in ("--help", "--help-all"))
    assert len(short.splitlines()) < 60
    assert f"Example: beamsim {name}" in short
    assert "--help-all" in short
    options = [option for option in command.params if option.opts[0].startswith("--")]
    assert all(f" {option.opts[0]} " in short for option in options if option.required)
    assert all(f" {option.opts[0]} " in whole for option in options)


def test_a_weak_map_names_a_stronger_command_for_the_same_problem(cli, town_file):
    problem = f"--site {town_file} --antennas 8x4 --n 200 --seed 3"
    weak = cli(f"run {problem} --scheme erm --features 10 --ckm knn").out
    command = f"run {problem} --scheme ckm --ckm anchor"
    assert weak.endswith(f"\nUsually stronger: beamsim {command}\n")
    strong = cli(command)
    assert "stronger" not in strong.out + strong.err
    before, after = (re.search(r"^ckm +(\S+)", out, re.M)[1] for out in (weak, strong.out))
    assert float(after) > float(before)


@pytest.mark.parametrize("line", ["sweep --n 30 --out s --site", "fit --out s.h5 --labelled"])
def test_other_commands_suggest_the_anchor_map_only_under_a_weaker_one(cli, town_file, line):
    assert "--scheme ckm --ckm anchor" in cli(f"{line} {town_file} --scheme ckm --ckm knn").out
    other = line.replace("--out s", "--out t")
    assert "stronger" not in cli(f"{other} {town_file} --scheme nearest").out


def test_version(cli):
    assert cli("--version").out == f"beamsim {version('beamsim')}\n"


def test_the_shell_completes_commands():
    env = {"_BEAMSIM_COMPLETE": "complete_bash", "COMP_WORDS": "beamsim sw", "COMP_CWORD": "1"}
    done = subprocess.run(PROGRAM, env=os.environ | env, capture_output=True, text=True)
    assert done.stdout.split() == ["sweep"]


@pytest.mark.parametrize(
    "line", ["--help", "run --help", "run --n 0", "sweep --antennas 2x --out s"]
)
def test_help_and_usage_errors_import_nothing_heavy(line):
    command = [sys.executable, "-X", "importtime", *PROGRAM[1:], *line.split()]
    log = subprocess.run(command, capture_output=True, text=True).stderr
    imported = {row.rpartition("|")[2].strip() for row in log.splitlines()}
    assert "typer" in imported
    assert not imported & {"torch", "sklearn", "scipy", "matplotlib", "h5py"}


def test_the_table_fits_80_columns_and_a_pipe_gets_no_progress(cli, town_file, monkeypatch):
    options = "--ckm anchor --n 30 --antennas 4x2 --features 10 --lambda 1 --kappa 0.5 --trials 2"
    answer = cli(f"run --site {town_file} --scheme adaptive-cppi --power-dbm 60 {options}")
    assert max(map(len, answer.out.splitlines())) <= 80
    assert all(line.startswith(("Read ", "  ")) for line in answer.err.splitlines())


def test_no_file_is_replaced_unasked(cli, town_file, tmp_path):
    (mine := tmp_path / "mine.csv").write_text("mine")
    for line in (
        "labels --out",
        "site info --plot",
        "site convert etoile --out",
        "site trace munich --position 0,0,9 --out",
        "ckm train --out",
        "ckm predict a b --out",
        "ckm export a --out",
        "fit --labelled a --out",
        "select a b --out",
    ):
        assert "--force" in cli(f"{line} mine.csv", status=2).err
    assert "--force" in cli("run --report --out .", status=2).err
    assert mine.read_text() == "mine"
    cli(f"labels --site {town_file} --out mine.csv --force")
    assert mine.read_text().startswith("x_m,y_m,z_m,beam")


@pytest.mark.parametrize(
    "line",
    [
        "labels --site in.csv --out in.csv",
        "labels --site in.csv --out link.csv",
        "site convert in.csv --out ./in.csv",
        "ckm train --site in.h5 --out in.h5",
        "ckm predict in.h5 in.csv --out in.csv",
        "fit --labelled in.csv --twin in.h5 --out in.h5",
        "select in.h5 in.csv --out in.csv",
        "measure --positions in.csv --out in.csv",
    ],
)
def test_no_input_is_replaced_even_by_force(cli, tmp_path, line):
    for name in ("in.csv", "in.h5"):
        (tmp_path / name).write_text("mine")
    (tmp_path / "link.csv").symlink_to("in.csv")
    assert "is an input" in cli(f"{line} --force", status=2).err
    assert {file.read_text() for file in tmp_path.iterdir()} == {"mine"}


def test_a_console_that_is_not_utf8_gets_the_table_and_the_report(town_file, tmp_path):
    line = f"run --site {town_file} {QUICK} --trials 2 --out r".split()
    env = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([*PROGRAM, *line], env=env, cwd=tmp_path, capture_output=True, check=True)
    assert "<=1 dB" in done.stdout.decode("cp1252")
    assert (tmp_path / "r" / "report.html").exists()


@pytest.mark.parametrize(
    ("number", "where"), [("SIGTERM", "numpy.savez_compressed"), ("SIGINT", "")]
)
def test_a_signal_while_writing_or_starting_leaves_nothing(town_file, tmp_path, number, where):
    stop = f"lambda *_, **__: signal.raise_signal(signal.{number})"
    trap = f"{where} = {stop}" if where else f"sys.meta_path.insert(0, Trap(find_spec={stop}))"
    code = (
        "import signal, sys, numpy; from types import SimpleNamespace as Trap\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"from beamsim_cli.__main__ import main; {trap}; main()"
    )
    line = [sys.executable, "-c", code, "site", "convert", town_file, "--out", "scenario"]
    done = subprocess.run(line, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (1, "Error: Interrupted.\n")
    assert not list(tmp_path.iterdir())


def test_an_interrupted_write_keeps_the_old_file(cli, town_file, tmp_path, monkeypatch):
    def interrupt(file, columns):
        file.write("half")
        raise KeyboardInterrupt

    (tmp_path / "a.csv").write_text("old")
    monkeypatch.setattr("beamsim_datasets.tables.writing.write_rows", interrupt)
    cli(f"labels --site {town_file} --out a.csv --force", status=1)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_a_terminal_shows_progress_and_ctrl_c_leaves_no_traceback(town_file, tmp_path):
    ours, theirs = pty.openpty()
    line = f"run --site {town_file} {QUICK} --trials 100000 --report".split()
    options = {"cwd": tmp_path, "stderr": theirs, "env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen(
        [*PROGRAM, *line],
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **options,
    ) as process:
        os.close(theirs)
        shown = b""
        try:
            while b"Scoring schemes" not in shown:
                shown += os.read(ours, 4096)
            process.send_signal(signal.SIGINT)
            while b"Interrupted" not in shown:
                shown += os.read(ours, 4096)
            assert process.wait() == 1
        finally:
            process.kill()
            os.close(ours)
    assert b"Traceback" not in shown
    assert not list(tmp_path.iterdir())


def test_an_unexpected_error_is_one_line_and_status_1(cli, monkeypatch):
    monkeypatch.setattr(beamsim, "label", lambda *_: 1 / 0)
    assert cli("labels", status=1).err.startswith("Error: ZeroDivisionError")


def test_an_option_that_takes_one_value_is_refused_twice(cli):
    assert "--bearing is given 2 times" in cli("run --bearing 10 --n 9 --bearing=20", 2).err


def test_asking_for_one_beam_gives_beams(cli, town_file):
    cli(f"ckm train --site {town_file} --n 20 --ckm knn --out map.h5")
    cli("ckm export map.h5 --grid 50 --top 1 --out beams.csv")
    assert "beam_1" in Path("beams.csv").read_text().splitlines()[0]
