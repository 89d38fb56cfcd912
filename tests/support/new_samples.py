"""Write the samples of a format that is not yet released: `python tests/support/new_samples.py`."""

import json
import re
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

import beamsim
from beamsim.output.view.of_results import track_overview
from beamsim.output.view.overview import IN_A_REPORT
from ckm.trained.trained_map import FORMAT_VERSION
from scenes import mirror_site, street_points
from surface import surface
from towns import brute_force, outdoor_points

ROOT = Path(__file__).parents[2]
SAMPLES = ROOT / "tests" / "samples"
FOLDER, ASKED = SAMPLES / f"v{FORMAT_VERSION}", street_points(6, 1)


def updated_map():
    """Exact labels, and dated beam sweeps that joined them."""
    trained = beamsim.train_map(mirror_site(street_points(12, 0)), "anchor")
    sweeps = beamsim.measure(
        mirror_site(street_points(12, 2)), beamsim.FitConfig(measurement="sweep")
    )
    return beamsim.update_map(trained, replace(sweeps, times_s=1.7e9 + np.arange(12)))


def write_report():
    """The part of a report that beamsim reads again."""
    config = beamsim.TrackConfig(trackers="standard", antennas="8x1", routes=2, seconds=0.5, n=5)
    result = beamsim.track(brute_force(outdoor_points(150, 0)), config)
    sample = result.sample
    track_overview(result).save(FOLDER / "report" / IN_A_REPORT)
    return {"beams": sample.beam["standard"][sample.time_s == sample.time_s.min()].tolist()}


def shown_surface():
    """The names, parameters and flags that the manual shows."""
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    code = re.findall(r"```.*?```|`.*?`", "".join(page.read_text() for page in pages), re.S)
    words = set(re.findall(r"[\w-]+", " ".join(code)))

    def is_kept(parameter):
        is_optional_keyword = parameter.startswith("*") and "=" in parameter
        return not is_optional_keyword or re.search(r"[\w-]+", parameter)[0] in words

    return {
        name: list(filter(is_kept, given))
        for name, given in surface().items()
        if set(re.split(r"[. ]", name)) <= words
    }


def main():
    shutil.rmtree(FOLDER, ignore_errors=True)
    site = beamsim.load_site(SAMPLES / "v1" / "site.h5")
    beamsim.save_site(site, FOLDER / "site.h5")

    (trained := updated_map()).save(FOLDER / "map-updated.h5")
    power, beams = trained.predict(ASKED).power.sum(1), trained.beams(ASKED, beamsim.LinkConfig())
    answers = {"map-updated.h5": {"power": power.tolist(), "beams": beams.tolist()}}

    beamsim.export_map(trained, FOLDER / "map.onnx", spacing_m=8)

    labels = brute_force(outdoor_points(12, 0))
    (trained := beamsim.fit_map(labels, beamsim.FitConfig(buildings="site"))).save(
        FOLDER / "town.h5"
    )
    answers["town.h5"] = {"height_m": trained.heights.height_m.tolist(), **trained.findings}

    selector = beamsim.fit(site, config=beamsim.FitConfig(ckm="anchor"), scheme="ckm")
    selector.save(FOLDER / "selector-ckm.h5")
    answers["selector-ckm.h5"] = {
        "beams": selector.select(ASKED, 2).tolist(),
        "top1_accuracy": selector.quality["top1_accuracy"].mean,
    }

    swept = beamsim.sweep(
        site, beamsim.RunConfig(schemes="nearest"), {"n": [5, 10]}, FOLDER / "sweep"
    )
    answers["sweep"] = swept.rows
    for file in swept.folder.iterdir():
        if file.name not in ("cells", "results.csv", "sweep.json"):
            file.unlink()

    radio = beamsim.TrackConfig(antennas="8x1", codebook="dft", set_b="1/4", routes=2, seconds=0.5)
    beamsim.write_dataset("etoile", radio, FOLDER / "dataset.npz")
    answers["report"] = write_report()
    (FOLDER / "surface.json").write_text(json.dumps(shown_surface(), indent=0) + "\n")
    (FOLDER / "answers.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    main()
