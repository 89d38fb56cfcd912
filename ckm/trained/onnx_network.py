"""The network of the `mlp` map as an ONNX graph, from a position to its paths."""

import logging
import warnings
from typing import Any

import torch
from torch import Tensor, nn

from beamsim.base.errors import import_extra
from ckm.maps.azimuth_bias import AzimuthBias
from ckm.maps.mlp import MlpMap, PathNetwork
from ckm.trained.trained_map import TrainedMap


class _Graph(nn.Module):
    def __init__(self, network: PathNetwork, outputs: list[str]) -> None:
        super().__init__()
        self.network, self.outputs = network, outputs

    def forward(self, positions_m: Tensor) -> tuple[Tensor, ...]:
        slots = self.network(positions_m)
        values = {**slots._asdict(), "present": slots.present()}
        return tuple(values[name] for name in self.outputs)


def network_graph(trained: TrainedMap, opset: int) -> Any:
    """An `onnx.ModelProto`, or None for a map whose paths are not its network's alone."""
    if not isinstance(trained.model, MlpMap):
        return None
    if AzimuthBias.from_parameters(trained.model.parameters_):
        return None
    import_extra("onnxscript", "onnx")
    known = trained.survey.paths
    outputs = ["present", "gain_db", "departure"]
    outputs += ["arrival"] if known.arrival_zenith_rad is not None else []
    outputs += ["delay_s"] if known.delay_s is not None else []
    logger = logging.getLogger("torch.onnx")  # It reports on packages that it could also use.
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                _Graph(PathNetwork(trained.model.parameters_), outputs).eval(),
                (torch.zeros(2, 3, dtype=torch.float64),),
                input_names=["positions_m"],
                output_names=outputs,
                dynamic_shapes=({0: torch.export.Dim("receivers")},),
                opset_version=opset,
                dynamo=True,
                verbose=False,
            )
    finally:
        logger.setLevel(level)
    assert program is not None
    for node in program.model.graph:
        node.metadata_props.clear()  # Stack traces, with the paths of this installation.
    return program.model_proto
