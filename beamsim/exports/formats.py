"""The formats of an export, the names that they go by, and the arguments that each uses."""

from dataclasses import replace
from pathlib import Path

from beamsim.base.errors import InputError, check_choice
from beamsim.base.files import PathLike, check_ending
from beamsim.config import LinkConfig
from beamsim_datasets.table import TABLE_ENDINGS
from ckm.link import Link

PICTURES = (".png", ".pdf", ".svg")
_TABLES = (*TABLE_ENDINGS, ".gz")
_ENDINGS = {
    "paths": (*_TABLES, ".h5"),
    "deepmimo": (),
    "channels": (".npz", ".mat"),
    "sionna": (".npz", ".mat"),
    "beams": (*_TABLES, *PICTURES),
    "onnx": (".onnx",),
}


def format_for(path: PathLike, given: str | None = None, top: int = 1) -> str:
    """The format that was given, or the one that the name's ending and `top` imply."""
    ending = Path(path).suffix.lower()
    implied = {"": "deepmimo", ".h5": "paths", ".onnx": "onnx", **dict.fromkeys(PICTURES, "beams")}
    chosen = given or implied.get(ending, "paths" if top == 1 else "beams")
    check_choice("format", chosen, _ENDINGS)
    if chosen == "deepmimo":
        check_ending(path, "")
    else:
        check_choice(f"`path` {path}, for {chosen}", ending, _ENDINGS[chosen])
    return chosen


def refuse_unused(
    path: Path, chosen: str, *, placed: bool, link: Link, top: int, everywhere: bool
) -> None:
    """Refuse an argument that differs from its default, where the format would ignore it."""
    ending, default = path.suffix.lower(), LinkConfig().link()
    beam_table = chosen == "beams" and ending not in PICTURES
    uses_arrays = chosen in ("beams", "channels", "sionna") or (chosen, ending) == ("paths", ".npz")
    # What is left of a link when its arrays are set aside.
    plain = Link(
        replace(default.tx, array=link.tx.array),  # type: ignore[type-var]
        replace(default.rx, array=link.rx.array),
        default.budget_db,
    )
    unused = {
        "`positions_m` or `spacing_m`": placed and chosen == "onnx",
        "`top`": top != 1 and not beam_table,
        "`everywhere`": everywhere and (beam_table or chosen == "onnx"),
        "a link's options, such as `antennas`": link != default and not uses_arrays,
        "a link's `codebook`, `oversampling` or powers": link != plain and chosen != "beams",
    }
    if name := next((name for name, ignored in unused.items() if ignored), None):
        raise InputError(
            f"{path}: {chosen} in {ending or 'a folder'} has no use for {name}. Leave that out, or "
            "choose another `format`."
        )
