"""Running a saved parameter sweep again, from the options in its folder."""

import math
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from beamsim.base.errors import InputError, warn
from beamsim.base.files import PathLike
from beamsim.base.own_code import name_of
from beamsim.base.progress import Progress, silent
from beamsim.config import RunConfig
from beamsim.config.tracking import TrackConfig
from beamsim.studies.axes import AXES, TRACK_AXES
from beamsim.studies.beams import study_of
from beamsim.studies.runner import Execution, run_study
from beamsim.studies.store import Store, SweepResult, in_this_format, load_sweep
from beamsim.studies.study import point_key
from beamsim_datasets.measurements.record import Measurements
from beamsim_datasets.sites.io import BUNDLED
from beamsim_datasets.sites.site import Site
from ckm.buildings.footprints import Footprints
from ckm.radio.accuracy import Accuracy


def repeat_sweep(
    folder: PathLike,
    out: PathLike,
    *,
    site: Site | Measurements | PathLike | dict[str, Any] | None = None,
    twin: Site | PathLike | None = None,
    buildings: Footprints | PathLike | None = None,
    own: Sequence[Any] = (),
    execution: Execution | None = None,
    reuse: str = "built-in",
    progress: Progress = silent,
) -> SweepResult:
    """Compute a saved parameter sweep again, with the options and seeds that it stored.

    Parameters
    ----------
    folder : path
        What `sweep` wrote.
    out : path
        Another folder. A stopped repetition resumes there.
    site, twin : Site, Measurements or path, optional
        The same data as before. A bundled site need not be given. For a sweep of several
        sites, give a mapping by their names.
    buildings : Footprints or path, optional
        The same street map as before, if its file has moved.
    own : sequence
        Your own maps and schemes, if the sweep had any. No code is ever run from the folder.
    execution : Execution, optional
        By default the points run in this process, on as many threads as before.
    reuse : {"built-in", "all", "none"}
        Which points of `out` are kept, as in `sweep`.
    progress : callable(stage, done, total)

    Returns
    -------
    SweepResult

    Raises
    ------
    InputError
        If the data is missing or has changed, or a method of your own is missing.
    """
    saved = load_sweep(folder)
    stored = {**saved.layout.defaults, **saved.config}
    if "site_sha256" not in stored and "sites" not in stored:
        raise InputError(
            f"{folder}: it is no sweep of beams. Repeat it with the same reproduce command."
        )
    if saved.folder.resolve() == Path(out).resolve():
        raise InputError(f"`out`: {out} is the folder that is repeated. Choose another.")
    methods = {name_of(method): method for method in own}
    if missing := [name for name in saved.layout.own if name not in methods]:
        raise InputError(
            f"`own`: {folder} needs your {', '.join(missing)}. Give the same code, of which "
            f"{saved.folder / 'code'} may hold a copy."
        )
    for role, given in {"twin": twin, "buildings": buildings}.items():
        if given is not None and stored.get(role) is None:
            raise InputError(f"`{role}`: {folder} had none. Leave it out.")

    if stored.get("routes_sha256") or stored.get("trained_map_sha256"):
        raise InputError(
            f"{folder}: its routes or its map came from a file, which it does not hold. Run the "
            "same sweep with another `out`."
        )

    tracks = stored.get("task") == "tracking"
    kind: Any = (TrackConfig, TRACK_AXES) if tracks else (RunConfig, AXES)
    config_class, all_axes = kind
    options: dict[str, Any] = {f.name: stored.get(f.name, f.default) for f in fields(config_class)}
    options["trackers" if tracks else "schemes"] = [methods.get(n, n) for n in stored["schemes"]]
    options["twin"] = stored["twin"] and _data("twin", twin, stored["twin"])
    options["buildings"] = options["buildings"] if buildings is None else buildings
    if options["buildings"] is None:  # The folder then names only its site's carrier.
        options["carrier_hz"] = None
    for name in ("label_errors", "stated_errors"):
        options[name] = Accuracy(**stored[name]) if isinstance(stored[name], dict) else stored[name]
    axes = {name: v if isinstance(v := options[name], list) else [v] for name in all_axes}
    axes |= {
        name: stored[name] for name in saved.layout.axes if name in stored.get("more_axes", ())
    }
    for role in {"ckm", "handover", "scheduling"} & set(axes):
        axes[role] = [methods.get(name, name) for name in axes[role]]
    config = config_class(**options | {k: values[0] for k, values in axes.items() if k in options})
    if "sites" in stored:
        named: Any = site if isinstance(site, dict) else {}
        sites = {name: _data("site", named.get(name), name) for name in stored["site"]}
        study = study_of(None, config, {**axes, "site": sites})
    else:
        study = study_of(_data("site", site, stored["site"]), config, axes)

    identity = study.identity()
    for key in ("sites", "site_sha256", "twin_sha256", "buildings_sha256"):
        if identity.get(key) != stored.get(key):
            role = "site" if key == "sites" else key.removesuffix("_sha256")
            raise InputError(
                f"`{role}`: it is not the data that {folder} was computed on. Give that."
            )
    for name, digest in study.layout().own.items():
        if digest != saved.layout.own[name]:
            warn(f"{name} may not be the code that {folder} was computed with: its hash differs.")
    # A folder that grew in steps need not hold every combination of its axes.
    wanted = {point_key(in_this_format(c, stored)) for c in Store(saved.folder).manifest()["cells"]}
    execution = execution or Execution(threads=stored["threads"])
    return run_study(study, out, execution, progress, wanted, reuse)


def _data(role: str, given: Any, name: str) -> Any:
    if given is None and name not in BUNDLED:
        raise InputError(
            f"`{role}`: the sweep used {name}, which its folder does not hold. Give it."
        )
    return name if given is None else given


def largest_change(first: SweepResult, second: SweepResult, metric: str) -> float:
    """A metric's greatest change between two runs. It is ∞ if the second lacks a point."""
    columns = [*first.layout.axes, "scheme", "trial"]
    before, after = first.means(metric, columns), second.means(metric, columns)
    if not before or not before.keys() <= after.keys():
        return math.inf
    return max(abs(before[key].mean - after[key].mean) for key in before)
