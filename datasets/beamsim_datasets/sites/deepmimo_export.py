"""Writing a DeepMIMO v4 scenario on which the DeepMIMO package's ordinary calls work.

Those calls need a scene, and a kind and a place for every interaction. A site has no scene and no
places, so stand-ins are written that agree with each path's angles and delay.
"""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import astuple, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import InputError, warn
from beamsim.base.files import atomic_path
from beamsim_datasets.sites.deepmimo_v4 import ANGLES, OWN_CODES, Parameters
from beamsim_datasets.sites.line_of_sight import LineOfSight
from beamsim_datasets.sites.site import Site
from ckm.radio.cells import Cells, members_of
from ckm.radio.multipath import SPEED_OF_LIGHT_M_S, Interaction, Multipath

_OWN_FILE = re.compile(r".*_t000_tx\d+_r001\.npz")
_SCENE_FILES = ("objects.json", "vertices.npz")
_SHORTEST_LEG_M = 0.1
_LIMITS = {
    "max_path_depth": None,
    "max_reflections": Interaction.REFLECTION,
    "max_diffractions": Interaction.DIFFRACTION,
    "max_scattering": Interaction.SCATTERING,
    "max_transmissions": Interaction.TRANSMISSION,
}
_UNKNOWN_SETTINGS = (
    *(f"diffuse_{kind}" for kind in ("reflections", "diffractions", "transmissions")),
    *(f"terrain_{kind}" for kind in ("reflection", "diffraction", "scattering")),
    "diffuse_final_interaction_only",
    "diffuse_random_phases",
    "ray_casting_method",
    "synthetic_array",
)


def write(
    site: Site | Cells[Site], folder: Path, about: Sequence[Mapping[str, NDArray]] = ()
) -> None:
    """Several cells become the points of one set of transmitters, in their order.

    For each cell, `about` holds further arrays with a value for each receiver.
    """
    sites = members_of(site)
    if any(own.carrier_hz is None for own in sites):
        raise InputError(f"{folder}: DeepMIMO needs the carrier. Give it with `carrier_hz`.")
    if any(own.paths.delay_s is None or own.paths.arrival_zenith_rad is None for own in sites):
        raise InputError(
            f"{folder}: DeepMIMO needs delays and arrival angles. Choose another format."
        )
    if len({(len(own), own.carrier_hz) for own in sites}) > 1:
        raise InputError(
            f"{folder}: DeepMIMO needs the same receivers and carrier in every cell. Choose "
            "another format, or one `transmitter`."
        )
    if folder.is_dir() and any(not _is_ours(file) for file in folder.iterdir()):
        raise InputError(f"{folder}: it holds files of another origin. Choose a new folder.")
    if folder.name != folder.name.lower():
        warn(f"{folder}: DeepMIMO looks for scenarios under lower-case names. Rename the folder.")
    # DeepMIMO keeps the first paths when it trims.
    sites = [replace(own, paths=own.paths.strongest()) for own in sites]
    vertices, objects = _scene(sites[0])
    with atomic_path(folder) as draft:
        draft.mkdir()
        for number, own in enumerate(sites):
            for key, values in {**_arrays(own), **(about[number] if about else {})}.items():
                np.savez_compressed(draft / f"{key}_t000_tx{number:03}_r001.npz", **{key: values})  # type: ignore[arg-type]
        np.savez(draft / "vertices.npz", vertices=vertices)
        (draft / "objects.json").write_text(json.dumps(objects))
        (draft / "params.json").write_text(json.dumps(_parameters(sites), indent=2))


def _arrays(site: Site) -> dict[str, NDArray]:
    """One transmitter's arrays, by the names of their files."""
    paths = site.paths
    coded = replace(site.paths, interactions=_codes(site))
    with np.errstate(divide="ignore"):
        per_path = {"power": 10 * np.log10(paths.power), "phase": np.angle(paths.gain, deg=True)}
    per_path |= {key: np.degrees(getattr(paths, name)) for key, name in ANGLES.items()}
    per_path["delay"] = paths.arrays()["delay_s"]
    arrays = {k: np.where(paths.present, v, np.nan).astype(np.float32) for k, v in per_path.items()}
    arrays["inter"] = np.where(paths.present, coded.arrays()["interactions"], np.nan)
    if (paths.interaction_counts() < 0).any():
        arrays[OWN_CODES] = np.where(paths.present, paths.arrays().get("interactions", -1), np.nan)
    arrays["inter_pos"] = _bends(site, coded.interaction_counts())
    return arrays | {"rx_pos": site.positions_m, "tx_pos": site.transmitter_m[None]}


def _is_ours(file: Path) -> bool:
    if file.name in ("params.json", *_SCENE_FILES):
        parameters = file.with_name("params.json")
        return parameters.exists() and bool(Parameters.read(parameters).own)
    return bool(_OWN_FILE.fullmatch(file.name))


def _codes(site: Site) -> NDArray:
    """DeepMIMO has no code for "unknown": such a path is direct, or has one other interaction."""
    codes = site.paths.arrays().get("interactions", np.full(site.paths.gain.shape, -1))
    direct = np.zeros(codes.shape, bool)
    if (codes < 0).any() and site.covered.any():
        direct[site.covered] = LineOfSight.of(site[site.covered]).direct
    return np.where(codes < 0, np.where(direct, 0, Interaction.OTHER), codes)


def _bends(site: Site, counts: NDArray) -> NDArray:
    """Places (receivers, paths, depth, 3) for `counts` (receivers, paths) interactions.

    With o the offset to the receiver and L the path's length, a single one lies at
    t = (L² − o²)/(2·(L − o·departure)) along the departure, which is exact. Several are spread
    between two points at equal distances a along the departure and the arrival, where
    2a + |o + a·w| = L for w = arrival − departure.
    """
    paths = site.paths
    receiver, path = np.nonzero(counts > 0)
    assert paths.arrival is not None and paths.delay_s is not None
    departure, arrival = paths.departure[receiver, path], paths.arrival[receiver, path]
    offset, count = site.positions_m[receiver] - site.transmitter_m, counts[receiver, path]
    distance = np.linalg.norm(offset, axis=1)
    turn = arrival - departure
    length = np.maximum(paths.delay_s[receiver, path] * SPEED_OF_LIGHT_M_S, distance + 1e-6)
    spare = length**2 - distance**2
    single = spare / (2 * (length - np.vecdot(offset, departure)))
    half = 2 * length + np.vecdot(offset, turn)
    equal = spare / (half + np.sqrt((half**2 - (4 - np.vecdot(turn, turn)) * spare).clip(0)))
    leg = np.where(count == 1, single, equal).clip(_SHORTEST_LEG_M)[:, None]
    first, last = leg * departure, offset + leg * arrival
    places = np.full((*counts.shape, max(1, counts.max(initial=0)), 3), np.nan, np.float32)
    for depth in range(places.shape[2]):
        share = (depth / np.maximum(count - 1, 1))[:, None]
        has = depth < count
        place = site.transmitter_m + first + share * (last - first)
        places[receiver[has], path[has], depth] = place[has]
    return places


def _scene(site: Site) -> tuple[NDArray, list[dict[str, Any]]]:
    """A flat terrain under the receivers, and a mast that stands for whatever a path meets."""
    points = np.vstack([site.positions_m, site.transmitter_m])
    low, high = np.nanmin(points, axis=0) - 1, np.nanmax(points, axis=0) + 1
    x, y, top = site.transmitter_m
    floor = min(0, low[2] + 1)
    terrain = [(low[0], low[1]), (high[0], low[1]), (high[0], high[1]), (low[0], high[1])]
    vertices = [(*corner, floor) for corner in terrain]
    vertices += [(x - 0.1, y, floor), (x + 0.1, y, floor), (x, y, max(top, floor + 1))]
    parts = [("terrain", "terrain", [0, 1, 2, 3]), ("stand-in", "objects", [4, 5, 6])]
    objects = [
        {
            "id": i,
            "name": name,
            "label": label,
            "face_vertex_idxs": [face],
            "face_material_idxs": [0],
        }
        for i, (name, label, face) in enumerate(parts)
    ]
    return np.array(vertices), objects


def _parameters(sites: Sequence[Site]) -> dict[str, Any]:
    site = sites[0]
    covered = int(np.any([own.covered for own in sites], axis=0).sum())
    coded = Multipath.concatenate([replace(own.paths, interactions=_codes(own)) for own in sites])
    sizes = [("base station", len(sites), len(sites)), ("receivers", len(site), covered)]
    sets = {
        f"txrx_set_{number}": {
            "id": number,
            "name": name,
            "is_tx": number == 0,
            "is_rx": number == 1,
            "num_points": points,
            "num_active_points": active,
            "num_ant": 1,
            "dual_pol": False,
        }
        for number, (name, points, active) in enumerate(sizes)
    }
    tracing = {
        "frequency": site.carrier_hz,
        "raytracer_name": "beamsim",
        "raytracer_version": version("beamsim"),
        **{k: int(coded.interaction_counts(kind).max(initial=0)) for k, kind in _LIMITS.items()},
        **dict.fromkeys(_UNKNOWN_SETTINGS, "unknown"),
        **{"num_rays": 0, "ray_casting_range_az": 360.0, "ray_casting_range_el": 180.0},
    }
    scene = {
        "num_scenes": 1,
        "n_objects": 2,
        "n_vertices": 7,
        "n_faces": 2,
        "n_triangular_faces": 3,
    }
    return {
        "version": "4.0.0",
        "rt_params": tracing,
        "scene": scene,
        "materials": {},
        "txrx_sets": sets,
        "beamsim": {**site.metadata, "name": site.name},
        "beamsim_origin": site.origin and astuple(site.origin),
    }
