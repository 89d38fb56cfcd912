"""The paper's results figures, each in a full and a quick form."""

from dataclasses import dataclass

from beamsim.ppi.schemes import PAPER_SCHEMES


@dataclass(frozen=True)
class Extent:
    """The label counts, arrays and trials of one form of a figure."""

    n: tuple[int, ...]
    trials: int
    antennas: tuple[str, ...] = ("20x10",)


@dataclass(frozen=True)
class PaperFigure:
    full: Extent
    quick: Extent
    schemes: tuple[str, ...] = PAPER_SCHEMES
    selector: str = "softmax"


_ARRAYS = ("5x10", "10x10", "20x10", "30x10")
_SYNTHETIC = PaperFigure(Extent((100, 200, 300, 400), 300), Extent((100, 200, 400), 30))

FIGURES = {
    "mean": _SYNTHETIC,
    "regression": _SYNTHETIC,
    "localization": PaperFigure(Extent((40, 70, 100, 130), 100), Extent((40, 70, 100, 130), 5)),
    "antennas": PaperFigure(
        Extent((300, 3000), 5, _ARRAYS),
        Extent((300,), 2, ("5x10", "20x10")),
        (*PAPER_SCHEMES, "perfect-csi"),
    ),
    "labels": PaperFigure(
        Extent((100, 300, 600, 1000, 1500, 2200, 3000), 5), Extent((100, 300, 600), 2)
    ),
    "neural": PaperFigure(
        Extent((128, 256, 512, 1024, 2048, 4096), 5), Extent((128, 512), 2), selector="mlp"
    ),
    "meta": PaperFigure(
        Extent((500, 2000), 5, _ARRAYS[:3]),
        Extent((500,), 1, ("5x10", "20x10")),
        ("cppi", "tuned-cppi", "mpl", "mcppi"),
        "mlp",
    ),
}
