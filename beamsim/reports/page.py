"""One self-contained HTML page."""

import base64
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2

from beamsim.base.files import write_text
from beamsim.reports.tables import TextTable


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
    templates = jinja2.Environment(loader=jinja2.PackageLoader("beamsim.reports"), autoescape=True)
    images = {caption: base64.b64encode(png).decode() for caption, png in figures.items()}
    page = templates.get_template("report.html")
    write_text(
        path,
        page.render(
            title=title, lead=lead, notes=notes, tables=tables, images=images, settings=settings
        ),
    )
