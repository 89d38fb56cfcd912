"""The formats of an export, the names that they go by, and the arguments that each uses."""

import warnings
from collections.abc import Mapping
from pathlib import Path

from beamsim.base.errors import InputError, InputWarning, check_choice
from beamsim.base.files import PathLike, check_ending
from beamsim.config import LinkConfig
from beamsim.exports.columns import described
from beamsim_datasets.table import TABLE_ENDINGS
from ckm.radio.link import Link, LinkLike, as_link
from ckm.trained.trained_map import TrainedMap
from codebooks.kronecker import Codebook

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


def uses_arrays(path: Path, chosen: str) -> bool:
    return chosen in ("channels", "sionna") or (chosen, path.suffix.lower()) == ("paths", ".npz")


def refuse_unused(
    path: Path, chosen: str, link: LinkLike | None, given: Mapping[str, bool]
) -> None:
    """Refuse what the format would ignore. `given` says which parameters were changed."""
    ending, default = path.suffix.lower(), LinkConfig().link()
    radio = as_link(link) if link else default
    is_table = chosen == "beams" and ending not in PICTURES
    uses = {
        "positions_m": chosen != "onnx",
        "top": is_table,
        "position_error_m": is_table,
        "everywhere": not is_table and chosen != "onnx",
    }
    unused = [f"`{name}`" for name in given if given[name] and not uses[name]]
    if chosen != "beams" and radio != default:
        if not uses_arrays(path, chosen):
            unused.append("a link's options, such as `antennas`")
        elif radio != Link(Codebook(radio.tx.array), Codebook(radio.rx.array), default.budget_db):
            unused.append("a link's `codebook`, `oversampling` or powers")
    if unused:
        raise InputError(
            f"{path}: {chosen} in {ending or 'a folder'} has no use for {unused[0]}. Leave that "
            "out, or choose another `format`."
        )


def link_for(trained: TrainedMap, link: LinkLike | None, *, beams: bool = True) -> Link:
    """The link to answer with. Only its arrays matter where no `beams` are chosen.

    Measured or learnt beams exist only in the map, so they are the default where it has them.
    """
    default, own = LinkConfig().link(), trained.link
    if link is None and beams and own is not None and not isinstance(own.tx, Codebook):
        return own
    used = as_link(link) if link else default
    if own is not None and _ends(own, beams) not in (_ends(default, beams), _ends(used, beams)):
        warnings.warn(
            f"The map was trained with {described(own)}, but this answer is for "
            f"{described(used)}. If that is not meant, give the same `antennas`, `codebook`, "
            "`bearing_rad` and so on as in training.",
            InputWarning,
            stacklevel=3,
        )
    return used


def _ends(link: Link, beams: bool) -> tuple[object, object]:
    return (link.tx, link.rx) if beams else (link.tx.array, link.rx.array)
