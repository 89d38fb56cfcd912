"""`beamsim sweep`, `reproduce`, `repeat` and `compare`, which all work on a sweep's folder."""

import inspect
import tomllib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import beamsim
from beamsim.base.errors import InputError, check_choice
from beamsim.config.tracking import TrackConfig
from beamsim.config.unused import unused_in_tracking, unused_on_axes
from beamsim.paper.figures import FIGURES
from beamsim.studies.axes import AXES, TRACK_AXES
from beamsim_cli.options import common as o
from beamsim_cli.options.labels import (
    Buildings,
    Twin,
    instrument_options,
    label_options,
    link_options,
)
from beamsim_cli.options.own import own_methods, with_own_code
from beamsim_cli.options.sources import Building, Floor, SiteOptions, TableOptions, open_sources
from beamsim_cli.options.tracking import (
    as_track_settings,
    asks_for_tracking,
    is_network,
    map_options,
    open_for_tracking,
    tracking_options,
)
from beamsim_cli.options.training import (
    scheme_options,
    training_options,
    trial_options,
)
from beamsim_cli.terminal import console
from beamsim_cli.terminal.advice import suggest_anchor_map
from beamsim_cli.terminal.help import command

app = typer.Typer()
_WHERE = "Where it runs"


def execution_options(
    scheduler: Annotated[
        str | None,
        o.option(_WHERE, "A Dask scheduler's address. Needs the cluster extra.", metavar="ADDRESS"),
    ] = None,
    jobs: Annotated[
        int, o.option(_WHERE, "How many worker processes to start on this machine.", metavar="N")
    ] = 1,
    threads: Annotated[
        int,
        o.option(
            _WHERE,
            "Threads for each point. Results repeat exactly only with the same number.",
            metavar="N",
        ),
    ] = 2,
) -> o.Options:
    return dict(locals())


ExecutionGroup = Annotated[o.Options, execution_options]
Reuse = Annotated[
    str,
    o.option(
        o.OUTPUT,
        "Which results in --out to keep: built-in, all (your own methods' too), or none.",
        metavar="WHICH",
    ),
]


def _read_config(context: typer.Context, path: Path | None) -> None:
    """The file's keys are the flags' names, and its values become their defaults."""
    if path is None:
        return
    try:
        stored = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: cannot be read as TOML ({error}). Check the file.") from error
    names = {
        p.opts[0].lstrip("-"): str(p.name) for p in context.command.params if p.name != "config"
    }
    context.default_map = {}
    for key, value in stored.items():
        check_choice(str(path), key.replace("_", "-"), names)
        text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
        context.default_map[names[key.replace("_", "-")]] = text


@command(
    app,
    example="beamsim sweep --antennas 5x10,20x10 --n 300,3000 --scheme all --out results",
    common="--site --antennas --n --scheme --ckm --measurement --probes --trials --seed --jobs "
    "--config --reuse --out",
)
def sweep(
    *,
    config: Annotated[
        Path | None,
        o.option(
            o.DATA,
            "A TOML file whose keys are these options. Flags override it.",
            metavar="FILE",
            callback=_read_config,
            is_eager=True,
        ),
    ] = None,
    site: o.SiteOption = "etoile",
    reading: SiteOptions,
    tables: TableOptions,
    origin: o.OriginOption = None,
    instrument: Annotated[o.Options, o.with_lists(instrument_options)],
    labels: Annotated[o.Options, o.with_lists(label_options)],
    link: Annotated[o.Options, o.with_lists(link_options, "bearing", "downtilt", "power_dbm")],
    schemes: Annotated[o.Options, o.with_lists(scheme_options)],
    trial: Annotated[o.Options, o.with_lists(trial_options)],
    training: Annotated[o.Options, o.with_lists(training_options)],
    tracking: Annotated[o.Options, o.with_lists(tracking_options)],
    vary: Annotated[
        str | None,
        o.option(
            o.TRAINING,
            "Parameters of your own methods, as in 'MyMap.width=1,2;mine.power=0.5,1'.",
            metavar="LISTS",
        ),
    ] = None,
    execution: ExecutionGroup,
    reuse: Reuse = "built-in",
    out: o.RequiredOut,
    as_json: o.Json = False,
) -> None:
    """Run a parameter sweep: every combination of some options, with a table and pictures.

    Every numeric option takes a comma-separated list. So do --site, --antennas, --scheme, --ckm, \
--measurement, --sampling, --search, --preset, --ssb, --scheduling and --handover. \
--scheme and --ckm take your own as FILE.py:NAME. With the same \
--out, a stopped sweep resumes and a finished one grows. With --tracker, or another option of \
moving users, it sweeps `beamsim track`, with that command's defaults.
    """
    settings = {**instrument, **labels, **link, **schemes, **trial, **training}
    settings["schemes"] = with_own_code("--scheme", settings["schemes"])
    settings["ckm"] = with_own_code("--ckm", settings["ckm"])
    names = _site_names(site)
    groups: Any = instrument, labels, link, schemes, trial, training, tracking
    more = {name: values for group in groups for name, values in group.axes.items()}
    if asks_for_tracking():
        first, axes = _first_and_axes(
            TrackConfig, as_track_settings(settings | tracking | more), [*TRACK_AXES, *more]
        )
        each = {name: open_for_tracking(first, name, origin, reading, tables) for name in names}
        sources, opened = each[names[0]]
        sites = {name: own.labelled for name, (own, _) in each.items()}
        if not isinstance(first.routes, int):  # The file has been read.
            axes.pop("routes")
        points = [replace(opened, **{axis: v}) for axis, values in axes.items() for v in values]
        kinds = {"table": sources.is_table, "network": is_network(sources, first)}
        unused = unused_in_tracking(points, **kinds) | _unused_by_trackers()
    else:
        first, axes = _first_and_axes(beamsim.RunConfig, settings | more, [*AXES, *more])
        read = partial(open_sources, twin=first.twin, origin=origin, reading=reading, tables=tables)
        all_sources = [read(name, buildings=first.buildings) for name in names]
        sources, opened = all_sources[0], all_sources[0].opened(first)
        sites = {name: own.labelled for name, own in zip(names, all_sources, strict=True)}
        unused = unused_on_axes(first, axes, table=sources.is_table, rsrp=sources.is_rsrp)
    axes |= _own_parameters(vary)
    if len(sites) > 1:  # Each site then opens the buildings for itself.
        axes = {**axes, "site": sites}
        opened = replace(opened, buildings=first.buildings)
    with console.progress_bars() as progress:
        where = beamsim.Execution(**execution)
        result = beamsim.sweep(
            sources.labelled, opened, axes, out, execution=where, reuse=reuse, progress=progress
        )
    has_map = not sources.is_table or first.base_station is not None or first.twin is not None
    has_map &= not asks_for_tracking()
    maps_used = [row["ckm"] for row in result.rows if has_map and first.uses_map(row["scheme"])]
    _show(result, as_json, maps_used)
    console.warn_unused(unused)
    if isinstance(tracking["routes"][0], int):
        console.warn_unused(sources.unused_origin(origin))


def _own_parameters(text: str | None) -> o.Options:
    """Those of --vary. A value that is no number stays text."""

    def value(item: str) -> Any:
        with suppress(ValueError):
            return int(item) if item.lstrip("+-").isdecimal() else float(item)
        return item

    lists = {} if text is None else dict(part.partition("=")[::2] for part in text.split(";"))
    if not all("." in name and own for name, own in lists.items()):
        raise InputError("--vary: give METHOD.PARAMETER=A,B. An option takes a list by itself.")
    return {k.strip(): [value(item.strip()) for item in own.split(",")] for k, own in lists.items()}


def _site_names(text: str) -> list[str]:
    """A comma divides sites, unless it is part of a file's name."""
    return [text] if Path(text).exists() else list(dict.fromkeys(map(str.strip, text.split(","))))


def _first_and_axes(kind: Any, settings: o.Options, names: Iterable[str]) -> tuple[Any, o.Options]:
    """The config at the first value of every axis, and the axes. Every value is checked."""
    axes = {name: settings[name] for name in names if settings.get(name) is not None}
    axes |= {name: [v] for name, v in axes.items() if isinstance(v, float)}
    axes |= {name: v.replace(" ", "").split(",") for name, v in axes.items() if isinstance(v, str)}
    first = kind(**{**settings, **{name: values[0] for name, values in axes.items()}})
    for name, values in axes.items():
        for value in values:
            replace(first, **{name: value})
    return first, axes


def _unused_by_trackers() -> dict[str, str]:
    groups = scheme_options, training_options, map_options
    schemes, training, taken = (inspect.signature(group).parameters for group in groups)
    given = [name for name in (*schemes, *training) if name not in taken and o.was_given(name)]
    return dict.fromkeys(given, "trackers are swept, and not schemes")


@command(
    app,
    example="beamsim reproduce mean --quick",
    common="--quick --trials --n --preset --site --data --seed --jobs --out",
)
def reproduce(
    *,
    name: Annotated[str, typer.Argument(help=f"The figure: {', '.join(FIGURES)}.", metavar="NAME")],
    quick: Annotated[
        bool, o.option(o.SCORING, "Fewer points and trials: a few minutes.", "--quick")
    ] = False,
    trials: o.Trials = None,
    n: o.Labelled = None,
    max_unlabelled: o.MaxUnlabelled = None,
    seed: o.Seed = 0,
    preset: Annotated[str | None, o.PRESET] = None,
    site: o.SiteOption = "etoile",
    reading: SiteOptions,
    data: Annotated[Path | None, o.FINGERPRINTS] = None,
    building: Building = None,
    floor: Floor = None,
    tables: TableOptions,
    execution: ExecutionGroup,
    reuse: Reuse = "built-in",
    out: o.Out = None,
    as_json: o.Json = False,
) -> None:
    """Draw one of the paper's figures beside its published values, by default in ./reproduce-NAME.

    --trials and --n, which takes a list, replace the figure's own. Both presets are drawn, unless \
--preset names one.
    """
    check_choice("NAME", name, FIGURES)
    with console.progress_bars() as progress:
        result = beamsim.reproduce(
            name,
            out or f"reproduce-{name}{'-quick' if quick else ''}",
            quick=quick,
            trials=trials,
            n=o.numbers("--n", n, int),
            max_unlabelled=max_unlabelled,
            seed=seed,
            site=reading.load_one(site),
            fingerprints=tables.fingerprints(data, building, floor) if data else None,
            preset=preset or ("paper", "default"),
            execution=beamsim.Execution(**execution),
            reuse=reuse,
            progress=progress,
        )
    _show(result, as_json)
    on_site = {"site": site != "etoile", "max_unlabelled": max_unlabelled, **vars(reading)}
    on_site["preset"] = preset
    on_data = {"data": data, "building": building, "floor": floor, **vars(tables)}
    unused = {"localization": on_site, "mean": on_site | on_data, "regression": on_site | on_data}
    given = [key for key, value in unused.get(name, on_data).items() if value not in (None, False)]
    console.warn_unused(dict.fromkeys(given, f"the figure {name} does not use it"))
    if quick and n and trials and name in unused:
        console.warn_unused({"quick": "--n and --trials replace all that it sets"})


_Folder = Annotated[Path, typer.Argument(help="The folder of a parameter sweep.", metavar="FOLDER")]


@command(app, example="beamsim repeat results --out again", common="--site --own --jobs --out")
def repeat(
    *,
    folder: _Folder,
    site: Annotated[str | None, o.option(o.DATA, o.SITE_HELP, metavar="SITE")] = None,
    twin: Twin = None,
    buildings: Buildings = None,
    own: Annotated[
        list[Path] | None,
        o.option(
            o.DATA,
            "A Python file with the sweep's own maps and schemes. It is run.",
            metavar="FILE",
        ),
    ] = None,
    reading: SiteOptions,
    tables: TableOptions,
    origin: o.OriginOption = None,
    execution: ExecutionGroup,
    reuse: Reuse = "built-in",
    out: o.RequiredOut,
    as_json: o.Json = False,
) -> None:
    """Compute a saved parameter sweep again with the options in its folder, and say what changed.

    Give --site and --twin again, unless they were bundled ones.
    """
    from beamsim.studies.repetition import largest_change

    saved = beamsim.load_sweep(folder)
    if not o.was_given("threads"):
        execution["threads"] = saved.config["threads"]
    names = [site] if site is None or "sites" not in saved.config else _site_names(site)
    had = buildings or saved.config.get("buildings")
    each = {
        name: open_sources(name, twin, origin, reading, tables, buildings=had) for name in names
    }
    sources = each[names[0]]
    sites: Any = {name: own.labelled for name, own in each.items()}
    with console.progress_bars() as progress:
        result = beamsim.repeat_sweep(
            folder,
            out,
            site=sites if "sites" in saved.config else sources.labelled,
            twin=sources.twin,
            buildings=buildings,
            own=own_methods(own or (), saved.layout.own),
            execution=beamsim.Execution(**execution),
            reuse=reuse,
            progress=progress,
        )
    _show(result, as_json)
    metric = next(iter(saved.layout.metrics))
    console.note(
        f"The largest change of {metric} in any point is "
        f"{largest_change(saved, result, metric):.3g}."
    )
    console.warn_unused(sources.unused_origin(origin))
    if own and not saved.layout.own:
        console.warn_unused({"own": "the sweep had no method of your own"})


@command(app, example="beamsim compare results --baseline erm --out figure")
def compare(
    *,
    folder: _Folder,
    baseline: Annotated[
        str,
        o.option(o.SCORING, "The method to subtract, such as erm or ckm/anchor.", metavar="NAME"),
    ],
    metric: Annotated[
        str | None,
        o.option(
            o.SCORING, "A column of results.csv. By default fraction_of_perfect.", metavar="NAME"
        ),
    ] = None,
    methods: Annotated[
        str | None,
        o.option(o.SCORING, "Keep only these methods, in this order.", metavar="NAME,..."),
    ] = None,
    names: Annotated[
        str | None,
        o.option(
            o.OUTPUT, "What to call methods, as in 'erm=Baseline;mine=Ours'.", metavar="NAMES"
        ),
    ] = None,
    out: o.Out = None,
    force: o.Force = False,
    as_json: o.Json = False,
) -> None:
    """Give each method's paired difference from a baseline, with its interval.

    --out gets vector figures one column wide, a LaTeX table, and the numbers behind both.
    """
    from beamsim.studies.comparison_table import comparison_table

    console.check_destination(out, force, folder=True)
    kept = None if methods is None else [name.strip() for name in methods.split(",")]
    pairs = [part.partition("=") for part in names.split(";")] if names else []
    titles = {method.strip(): title.strip() for method, _, title in pairs}
    comparison = beamsim.compare(folder, baseline, metric, kept, titles)
    if out:
        comparison.save(out)
    if as_json:
        console.print_json(
            {"metric": comparison.metric, "baseline": baseline, "results": comparison.rows}
        )
    else:
        console.print_table(**vars(comparison_table(comparison)))
    if out:
        console.wrote(f"means.pdf, differences.pdf, table.tex and numbers.csv in {out}")


def _what_was_reused(result: "beamsim.SweepResult") -> str:
    said = f"Reused {result.reused:,} of {len(result.rows):,} results from {result.folder}."
    if result.reused:
        said += " --reuse none computes them again."
    if result.recomputed:
        said += f" Computed {result.recomputed:,} again, since they may have been stale."
    if result.recomputed and result.layout.own:
        said += " If your own methods and their files are unchanged, --reuse all keeps theirs."
    return said


def _show(result: "beamsim.SweepResult", as_json: bool, maps_used: Sequence[str] = ()) -> None:
    from beamsim.studies.report import sweep_table

    if as_json:
        failures = [{**failure.point, "error": failure.error} for failure in result.failures]
        console.print_json(
            {
                "config": result.config,
                "versions": result.versions,
                **result.layout.findings,
                "results": result.rows,
                "failures": failures,
                "reused": result.reused,
                "recomputed": result.recomputed,
            }
        )
    else:
        console.print_table(**vars(sweep_table(result)))
        console.print_findings(result.layout.findings)
        suggest_anchor_map(maps_used)
    if result.reused or result.recomputed:
        console.note(_what_was_reused(result))
    for message in result.warnings:
        console.note(f"Warning: {message}")
    console.note(f"Wrote {result.folder / 'results.csv'} and {result.folder / 'report.html'}")
    for failure in result.failures:
        console.note(
            f"Failed: {', '.join(f'{k}={v}' for k, v in failure.point.items())}: {failure.error}"
        )
    if result.failures:
        console.note(
            f"Error: {len(result.failures)} points failed. The same command tries them again."
        )
        raise typer.Exit(1)
