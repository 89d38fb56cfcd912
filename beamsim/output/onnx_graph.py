"""Any map as an ONNX graph, which looks each position up in a table of the map's answers.

The graph of a neural map also holds its network, which gives the paths. docs/exports.md lists the
outputs.
"""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from beamsim.base.errors import import_extra
from beamsim.base.files import atomic_path
from beamsim.output.description import description
from beamsim.output.lookup_table import Asker, TableGrid
from beamsim.output.predictions import gain_unit
from ckm.radio.cells import first_cell, members_of
from ckm.radio.link import Link
from ckm.trained.cell_maps import CellMaps
from ckm.trained.trained_map import TrainedMap

OPSET, _IR_VERSION = 18, 8  # Those of ONNX 1.13, so that older runtimes load the file too.

# In ONNX's own text form. The names that it does not define are those of `_constants`. An index
# is clipped before its cast, which cannot take a huge number, and after it, since NaN gives any.
# Casts are to 1: float, 6: int32, 7: int64, 9: bool and 11: double.
_LOOK_UP = """
look_up (double[receivers, 3] positions_m) => (
    int64[receivers, {top}] beams,
    float[receivers, {top}] azimuth_deg,
    float[receivers, {top}] zenith_deg,
    int64[receivers] cell,
    float[receivers] {gain},
    float[receivers] coverage,
    bool[receivers] outside
) {{
    plan_m = Gather <axis = 1> (positions_m, x_and_y)
    from_corner_m = Sub (plan_m, corner_m)
    steps = Div (from_corner_m, spacing_m)
    rounded = Round (steps)
    castable = Clip (rounded, least_steps, most_steps)
    whole = Cast <to = 7> (castable)
    from_zero = Max (whole, zero)
    square = Min (from_zero, last_square)
    column = MatMul (square, square_strides)

    z_m = Gather <axis = 1> (positions_m, z)
    own_base = Gather (base_m, column)
    own_base_m = Cast <to = 11> (own_base)
    over_base_m = Sub (z_m, own_base_m)
    level_steps = Div (over_base_m, level_m)
    rounded_level = Round (level_steps)
    castable_level = Clip (rounded_level, least_steps, most_steps)
    whole_level = Cast <to = 7> (castable_level)
    level = Clip (whole_level, zero, last_level)
    lowest_point = Mul (column, levels)
    point = Add (lowest_point, level)

    stored_cell = Gather (cell_table, point)
    cell = Cast <to = 7> (stored_cell)
    stored_beams = Gather (beams_table, point)
    beams = Cast <to = 7> (stored_beams)
    stored_gain = Gather (gain_table, point)
    {gain} = Cast <to = 1> (stored_gain)
    stored_coverage = Gather (coverage_table, point)
    coverage = Cast <to = 1> (stored_coverage)

    first_direction = Gather (first_directions, cell)
    direction = Add (first_direction, beams)
    azimuth_deg = Gather (azimuth_table, direction)
    zenith_deg = Gather (zenith_table, direction)

    reach_m = MatMul (positions_m, normals)
    own_limits_m = Gather (limits_m, cell)
    within_faces = LessOrEqual (reach_m, own_limits_m)
    faces = Cast <to = 6> (within_faces)
    every_face = ReduceMin <keepdims = 0> (faces, last_axis)
    in_area = Cast <to = 9> (every_face)
    own_level = Cast <to = 11> (level)
    off_level = Sub (level_steps, own_level)
    levels_away = Abs (off_level)
    at_a_level = LessOrEqual (levels_away, one)
    inside = And (in_area, at_a_level)
    outside = Not (inside)
}}
"""


def write_onnx(asker: Asker, grid: TableGrid, carrier_hz: float | None, out: Path) -> None:
    onnx = import_extra("onnx", "onnx")
    trained, links = asker.trained, asker.links
    about = description(trained, links, beams=True, carrier_hz=carrier_hz) | {
        "grid_m": grid.spacing_m,
        "heights_m": [grid.base_m.min(), grid.base_m.max() + (grid.levels - 1) * grid.level_m],
        "position_error_m": asker.error.position_m,
        "units": "those in which the names end",
    }
    network = _network_of(trained)
    text = _LOOK_UP.format(top=asker.top, gain=f"total_gain_{gain_unit(trained)}")
    graph = onnx.parser.parse_graph(text)
    constants = _constants(grid, links, members_of(trained), asker.table(grid))
    graph.initializer.extend(onnx.numpy_helper.from_array(v, k) for k, v in constants.items())
    if network is None:
        opsets = [onnx.helper.make_opsetid("", OPSET)]
        model = onnx.helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION)
    else:
        model = network
        for part in ("node", "initializer", "output"):
            getattr(model.graph, part).extend(getattr(graph, part))

    texts = {k: v if isinstance(v, str) else json.dumps(v) for k, v in about.items()}
    onnx.helper.set_model_props(model, {**first_cell(trained).metadata, **texts})
    with atomic_path(out) as draft:
        draft.write_bytes(model.SerializeToString())


def _network_of(trained: TrainedMap | CellMaps) -> Any:
    if not isinstance(trained, TrainedMap) or trained.kind != "mlp":
        return None
    from ckm.trained.onnx_network import network_graph

    return network_graph(trained, OPSET)


def _constants(
    grid: TableGrid,
    links: Sequence[Link],
    maps: Sequence[TrainedMap],
    table: dict[str, NDArray],
) -> dict[str, NDArray]:
    answers = {name: values.reshape(-1, *values.shape[3:]) for name, values in table.items()}
    # Each cell's directions begin with that of the beam −1, which is none.
    directions = [np.degrees(link.directions(np.arange(-1, link.size))) for link in links]
    zenith_deg, azimuth_deg = np.hstack(directions).astype(np.float32)
    first_directions = 1 + np.cumsum([0, *(link.size + 1 for link in links[:-1])])
    most_beams = max(link.size for link in links)
    whole_numbers = {
        "x_and_y": [0, 1],
        "z": 2,
        "zero": 0,
        "last_axis": [-1],
        "last_square": np.array(grid.base_m.shape) - 1,
        "square_strides": [grid.base_m.shape[1], 1],
        "last_level": grid.levels - 1,
        "levels": grid.levels,
        "first_directions": first_directions[:, None],
    }
    doubles = {
        "one": 1,
        "least_steps": -1,
        "most_steps": 2**31,
        "corner_m": grid.corner_m,
        "spacing_m": grid.spacing_m,
        "level_m": grid.level_m,
        "normals": maps[0].area.normals.T,
        "limits_m": [own.area.limits_m for own in maps],
    }
    return {
        **{name: np.array(values, np.int64) for name, values in whole_numbers.items()},
        **{name: np.array(values, np.float64) for name, values in doubles.items()},
        "base_m": grid.base_m.ravel().astype(np.float32),
        "cell_table": answers["cell"].astype(np.min_scalar_type(len(maps))),
        "beams_table": answers["beams"].astype(np.int16 if most_beams < 2**15 else np.int32),
        "gain_table": answers["gain_db"].astype(np.float16),
        "coverage_table": answers["coverage"].astype(np.float16),
        "azimuth_table": azimuth_deg,
        "zenith_table": zenith_deg,
    }
