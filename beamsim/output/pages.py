"""The style of every figure, and the self-contained HTML page that holds figures and tables.

Each method has one colour and marker everywhere. The colours are Okabe and Ito's colour-blind-safe
set.
"""

import base64
import io
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jinja2
import matplotlib as mpl
from matplotlib.figure import Figure

from beamsim.base.errors import check_choice
from beamsim.base.files import PathLike, atomic_path, write_text
from beamsim.output.text import TextTable

_STYLES = {
    "perfect-csi": ("Perfect CSI", "#000000", "*", "-"),
    "location": ("Location", "#777777", "x", ":"),
    "nearest": ("Nearest", "#777777", "+", "-."),
    "ckm": ("Map alone", "#009E73", "P", ":"),
    "feedback": ("Map with feedback", "#0072B2", "o", "-"),
    "exhaustive": ("Exhaustive", "#000000", "s", "--"),
    "hierarchical": ("Hierarchical", "#D55E00", "^", "--"),
    "fingerprint": ("Fingerprint", "#E69F00", "D", "-."),
    "set-b": ("Set B", "#CC79A7", "v", "-."),
    "best-of-b": ("Best of Set B", "#CC79A7", "^", ":"),
    "hold": ("Hold the last beam", "#009E73", "P", "--"),
    "last-best": ("Best at the last report", "#777777", "x", ":"),
    "standard": ("Standard", "#E69F00", "D", "-."),
    "filter": ("Filter", "#56B4E9", "v", "--"),
    "map": ("Filter with the map", "#D55E00", "o", "-"),
    "nearest-mast": ("Nearest mast and its map", "#997700", "1", ":"),
    "erm": ("ERM", "#E69F00", "p", "-"),
    "ss": ("SS", "#009E73", "o", "-"),
    "ppi": ("PPI", "#CC79A7", "v", "--"),
    "tuned-ppi": ("Tuned PPI", "#CC79A7", "^", "-"),
    "cppi": ("CPPI", "#56B4E9", "D", "--"),
    "tuned-cppi": ("Tuned CPPI", "#0072B2", "s", "-"),
    "adaptive-cppi": ("Adaptive CPPI", "#D55E00", "h", "-"),
    "mpl": ("MPL", "#E69F00", "<", "--"),
    "mcppi": ("MCPPI", "#D55E00", ">", "-."),
}
_SETTINGS: Any = {
    "font.size": 9,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.alpha": 0.3,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
    "lines.markersize": 4.5,
    "lines.linewidth": 1.4,
    "figure.constrained_layout.use": True,
    "savefig.dpi": 160,
    "pdf.fonttype": 42,
    "text.parse_math": False,  # Site names are text, whatever dollar signs they hold.
}


def line_style(scheme: str) -> dict[str, Any]:
    """A user's own scheme gets a colour and a marker from its name.

    After a slash comes a handover rule, which sets the dashes of its tracker's line.
    """
    tracker, _, rule = scheme.partition("/")
    if rule and tracker in _STYLES:
        style: Any = line_style(tracker)
        dashes = {"a3": ":", "ltm": "--", "map": "-"}.get(rule, "-.")
        return style | {"label": f"{style['label']}, handover {rule}", "linestyle": dashes}
    number = zlib.crc32(scheme.encode())
    colour = ("#882255", "#332288", "#997700")[number % 3]
    style = _STYLES.get(scheme, (scheme, colour, "X8d1H"[number % 5], "--"))
    return dict(zip(("label", "color", "marker", "linestyle"), style, strict=True))


@contextmanager
def house_style() -> Iterator[None]:
    """Draw and save inside this, which leaves the caller's matplotlib settings alone."""
    with mpl.rc_context(_SETTINGS):
        yield


def save_figure(figure: Figure, path: PathLike) -> None:
    check_choice(str(path), Path(path).suffix.lower(), [".png", ".pdf", ".svg"])
    content = io.BytesIO()  # Matplotlib hides a full disk behind an error of its own.
    figure.savefig(content, format=Path(path).suffix[1:].lower())
    with atomic_path(path) as draft:
        draft.write_bytes(content.getvalue())


def publish(figure: Figure, stem: Path) -> bytes:
    """Save as PNG and PDF, and return the PNG."""
    save_figure(figure, stem.with_suffix(".pdf"))
    figure.set_layout_engine("none")  # It is laid out now, and doing so again takes as long.
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    with atomic_path(stem.with_suffix(".png")) as draft:
        draft.write_bytes(buffer.getvalue())
    return buffer.getvalue()


def template(name: str) -> jinja2.Template:
    """One of the folder `templates`. It escapes what it is given."""
    loader = jinja2.PackageLoader("beamsim.output")
    return jinja2.Environment(loader=loader, autoescape=True).get_template(name)


def write_page(
    path: Path,
    title: str,
    *,
    lead: Sequence[str],
    notes: Sequence[str],
    tables: Sequence[TextTable],
    figures: Mapping[str, bytes],
    settings: Mapping[str, Any],
) -> None:
    """`notes` stand out, and `figures` maps captions to PNGs. All text is escaped."""
    images = {caption: base64.b64encode(png).decode() for caption, png in figures.items()}
    page = template("report.html")
    write_text(
        path,
        page.render(
            title=title, lead=lead, notes=notes, tables=tables, images=images, settings=settings
        ),
    )
