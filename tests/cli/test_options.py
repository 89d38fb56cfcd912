"""No option is ignored: each changes what its command gives, or the command says why not."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import beamsim
from beamsim.output.view.page import overview_of
from beamsim_cli.main import execute
from beamsim_datasets.tables.writing import write_table
from lines import overridden
from surface import commands

pytestmark = pytest.mark.slow
SMALL = "--antennas 4x2 --ckm knn --folds 2 --features 8 --n 30"
BASES = {
    "run": f"--site site.h5 {SMALL} --scheme tuned-cppi --probes 2 --json",
    "sweep": f"--site site.h5 {SMALL} --scheme ss,ckm --probes 2 --threads 1 --out out --json",
    "track": "--site site.h5 --antennas 4x2 --ckm knn --n 30 --tracker map --routes 20 "
    "--seconds 0.3 --ssb 2x1 --blockers 3 --json",
    "fit": "--labelled sweeps.csv --base-station 60,130,30 --swept dft:1 --unlabelled asked.csv "
    "--antennas 8x4 --ckm knn --folds 2 --features 8 --scheme ss --cv-folds 2 --out out.h5",
    "dataset": "--site site.h5 --antennas 4x2 --n 30 --routes 4 --seconds 0.3 --ssb 2x1 "
    "--ckm anchor --blockers 3 --out out.npz",
    "select": "selector.h5 asked.csv",
    "labels": "--site site.h5 --antennas 4x2 --json",
    "measure": "--site site.h5 --antennas 4x2 --measurement sweep --out out.csv",
    "examples": "--out taken.csv",
    "plan": "--twin site.h5 --n 12 --antennas 4x2 --out out.csv",
    "localize": "--data prints.csv --n 20 --scheme cppi --folds 2 --features 8 --json",
    "reproduce": "mean --n 8 --trials 1 --threads 1 --out out --json",
    "repeat": "swept --site site.h5 --out out --json",
    "compare": "swept --baseline nearest",
    "view": "map.h5 --grid 150 --antennas 4x2 --out out.html",
    "site info": "site.h5",
    "site convert": "site.h5 --out out.csv",
    "site trace": "absent.xml --position 0,0,9 --out out.h5",
    "ckm train": "--site site.h5 --n 40 --ckm knn --antennas 4x2 --out out.h5",
    "ckm update": "map.h5 --site sweeps.csv --antennas 8x4 --out out.h5",
    "ckm predict": "map.h5 asked.csv",
    "ckm eval": "map.h5 --site site.h5 --json",
    "ckm export": "map.h5 --positions asked.csv --out out.csv",
}
OTHER_VALUES = """
--antennas 6x3; --base-station 0,100,20; --bandwidth-mhz 1000; --bearing 40; --bootstrap 3;
--building 7; --carrier-ghz 60; --ckm anchor; --codebook dft; --columns x=y_m,y=x_m;
--config options.toml; --coverage 0.6; --crs EPSG:32631; --cv-folds 3; --data asked.csv;
--decision likeliest; --device cuda:99; --downtilt 25; --everywhere; --features 3; --floor 7;
--folds 3; --format channels; --grid 90; --height 9; --holdout 0.4; --json; --kappa 0.1;
--label-errors position=30; --labelled site.h5; --lambda 0.9; --length-scale 900;
--max-unlabelled 9; --measurement handset; --n 12; --noise-dbm-per-hz -150; --origin 48,2;
--oversampling 1; --paths-kept 1; --pattern tr38901; --period-ms 2; --plot picture.png;
--position-error 60; --positions other.csv; --power-dbm -20; --probe-error-db 20; --probe-us 900;
--probes 3; --quick; --ramp quadratic; --report; --ridge 9; --sampling spread; --scheme erm;
--search feedback; --seed 5; --selector mlp; --site other.h5; --spacing 0.9; --split position;
--stated-errors position=30; --steps 2; --stop-within-db 3; --swept dft:2; --teacher classifier;
--top 2; --traced-power-dbm 30; --transmitter 7; --trials 2; --twin other.h5; --ue-antennas 2x1;
--unlabelled other.csv; --users 30; --heading-error 60; --common-error-db 1; --subcarrier-khz 15;
--preset paper; --baseline location; --metric capacity; --methods nearest; --own own.py;
--tracker standard; --routes 3; --speed 9; --seconds 0.1; --blockers 9; --blocker-db 9; --ssb none;
--ssb-period-ms 5; --delay-ms 50; --report-loss 1; --map map.h5; --learn; --log log.csv;
--buildings site; --building-error 1;
--sectors 2; --handover ltm; --hysteresis-db 9; --time-to-trigger-ms 0; --filter-coefficient 9;
--scheduling round-robin; --set-b 3; --reported 1; --vary own.x=1; --names nearest=Near;
--subcarriers 4; --ssb-power element; --ssb-threshold-db 30; --reuse some
"""
VALUES = {item.split()[0]: item.strip() for item in OTHER_VALUES.split(";")}
# These say where work is done or goes, and tests/beamsim and test_usage.py hold them to that.
PLACES = {"--out", "--force", "--jobs", "--scheduler", "--threads"}


@pytest.fixture(scope="module")
def inputs(town, tmp_path_factory):
    folder, site = tmp_path_factory.mktemp("inputs"), town[::4]
    beamsim.save_site(site, folder / "site.h5")
    beamsim.save_site(town[1::4], folder / "other.h5")
    for name, (x, y, _) in (("asked", site.positions_m.T), ("other", town.positions_m[1::9].T)):
        write_table(folder / f"{name}.csv", {"x_m": x, "y_m": y})
    levels = {f"ap_{i}": -40 - abs(x + i * y) / 40 for i in range(1, 4)}
    write_table(folder / "prints.csv", {"x_m": x.round(-2), "y_m": y.round(-2), **levels})
    line = f"measure --site {folder}/site.h5 --n 50 --antennas 8x4 --measurement sweep --out"
    assert execute([*line.split(), str(folder / "sweeps.csv")]) == 0
    beamsim.train_map(site[::3], "anchor").save(folder / "map.h5")
    beamsim.fit(site[::3], scheme="nearest", cv_folds=0).save(folder / "selector.h5")
    (folder / "options.toml").write_text("seed = 4")
    (folder / "own.py").touch()

    config = beamsim.RunConfig(antennas="4x2", schemes="nearest,location")
    beamsim.sweep(
        site, config, {"n": [9]}, folder / "swept", execution=beamsim.Execution(threads=1)
    )
    return folder


def given(line, inputs, folder, capsys, monkeypatch):
    """What a command line prints and writes, less any echo of its options, and its remarks."""
    shutil.rmtree(folder, ignore_errors=True)
    monkeypatch.chdir(shutil.copytree(inputs, folder))
    status, (out, err) = execute(line.split()), capsys.readouterr()
    if out.startswith("{"):
        out = re.sub(r'"seconds": [^,}]*', "", json.dumps({**json.loads(out), "config": 0}))
    written = {}
    for file in (f for f in folder.iterdir() if not (inputs / f.name).exists()):
        written[file.name] = file.read_bytes() if file.is_file() else None
        if line.startswith("dataset"):
            written[file.name] = [own.tobytes() for k, own in np.load(file).items() if k != "about"]
        if line.startswith("fit") and file.suffix == ".h5":
            selector = beamsim.load_selector(file)
            written[file.name] = (
                selector.select(beamsim.read_positions("asked.csv")).tolist(),
                selector.origin,
                selector.link,
            )
    return (status, out, written), err


@pytest.mark.parametrize(
    ("name", "command"), list(commands()), ids=[name for name, _ in commands()]
)
def test_every_option_has_an_effect_or_is_named(
    name, command, inputs, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr("beamsim.studies.report.write_sweep_report", lambda *_: None)
    monkeypatch.setattr(
        "matplotlib.figure.Figure.savefig",
        lambda _, to, **__: Path(to).touch() if isinstance(to, Path) else None,
    )
    # Bokeh numbers its models anew on each page, so the test compares what a page is made from.
    monkeypatch.setattr(
        "beamsim.write_view",
        lambda source, out, link, spacing_m, progress: overview_of(source, link, spacing_m).save(
            out.with_suffix(".h5")
        ),
    )
    monkeypatch.setattr("beamsim.paper.synthetic._TREES", 1)
    monkeypatch.setattr("beamsim.paper.synthetic._UNLABELLED", 50)
    flags = [p.opts[0] for p in command.params if p.opts[0].startswith("--")]
    if name == "site trace":
        return traced_options_reach_the_recipe(command, monkeypatch)
    if name == "sweep":  # These make it sweep `track`, and test_track.py holds it to that.
        flags = [p.opts[0] for p in command.params if p.rich_help_panel != "Tracking"]
    base, context = f"{name} {BASES[name]}", (inputs, tmp_path / "work", capsys, monkeypatch)
    usual, remarks = given(base, *context)
    assert usual[0] == 0 or name == "examples", remarks
    ignored = []
    for flag in (f for f in flags if f not in PLACES and VALUES[f] not in base):
        result, remarks = given(overridden(base, VALUES[flag]), *context)
        assert result[0] != 1, (flag, remarks)
        if result == usual and flag not in remarks:
            ignored.append(flag)
    assert not ignored


def traced_options_reach_the_recipe(command, monkeypatch):
    """Tracing is slow, and the tracer's own tests hold the tracer to its recipe."""
    recipes = []

    def record(recipe, *_, **__):
        recipes.append(recipe)
        raise beamsim.InputError("Far enough.")

    monkeypatch.setattr("beamsim_datasets.trace_site", record)
    base = "site trace streets.osm --position 0,0,9 --origin 48,2 --map-error --out absent/out.h5"
    execute(base.split())
    for option in (p for p in command.params if p.opts[0][:2] == "--" and p.opts[0] not in PLACES):
        flag, before = option.opts[0], len(recipes)
        other = {"--position": "1,2,3", "--origin": "47,1"}.get(flag, "7")
        words = (
            [*option.secondary_opts, flag][not option.default]
            if option.is_flag and option.secondary_opts
            else f"{flag} {other}"
        )
        line = (
            base.replace(f" {flag}", "")
            if option.is_flag and not option.secondary_opts
            else overridden(base, words)
        )
        execute(line.split())
        assert len(recipes) == before + 1, flag
        assert recipes[-1] != recipes[0], flag
