"""The site as an axis of a parameter sweep: the same study on each of several sites."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from beamsim.base.errors import InputError
from beamsim.studies.study import Layout, Point, Study, Values, check_point_count, point_key

_OF_A_SITE = ("site", "credit", "carrier_hz")


class OverSites(Study):
    """The `studies` by their sites' names. A point is one of theirs, with its "site"."""

    published = None

    def __init__(self, studies: Mapping[str, Study]) -> None:
        self._studies = studies
        self._first = next(iter(studies.values()))
        check_point_count(sum(map(len, self.batches())), 1)

    def identity(self) -> dict[str, Any]:
        """Under "sites", each has a digest of what is its own."""
        each = {name: study.identity() for name, study in self._studies.items()}
        first = next(iter(each.values()))
        own = [key for key in (*first, *_OF_A_SITE) if key in _OF_A_SITE or key.endswith("_sha256")]
        sites = {name: point_key({k: found.get(k) for k in own}) for name, found in each.items()}
        shared = {key: value for key, value in first.items() if key not in own}
        return {**shared, "site": list(each), "sites": sites}

    def layout(self) -> Layout:
        layouts = [study.layout() for study in self._studies.values()]
        first, names = layouts[0], ", ".join(self._studies)
        return replace(
            first,
            title=f"{first.title.partition(' on ')[0]} on {names}",
            axes={**first.axes, "site": "Site"},
            defaults={k: v for k, v in first.defaults.items() if not k.endswith("_sha256")},
            findings={name: text for own in layouts for name, text in own.findings.items()},
        )

    def source_files(self) -> Sequence[Path]:
        return self._first.source_files()

    def batches(self) -> list[list[Point]]:
        return [
            [{"site": name, **point} for point in batch]
            for name, study in self._studies.items()
            for batch in study.batches()
        ]

    def adopt(self, point: Point) -> bool:
        return point["site"] in self._studies and self._studies[point["site"]].adopt(
            _on_site(point)
        )

    def worker(self) -> Callable[[Point], Values]:
        worker_of = cache(lambda name: self._studies[name].worker())
        return lambda point: worker_of(point["site"])(_on_site(point))


def _on_site(point: Point) -> Point:
    return {name: value for name, value in point.items() if name != "site"}


def named_sites(sites: Mapping[str, Any] | Sequence[Any]) -> Mapping[str, Any]:
    """A file goes by its path, and a site by its name."""
    if isinstance(sites, Mapping):
        return sites
    names = [os.fspath(s) if isinstance(s, str | Path) else getattr(s, "name", "") for s in sites]
    if "" in names or len(set(names)) < len(names):
        raise InputError("`axes`: the sites need different names. Give them as a mapping by name.")
    return dict(zip(names, sites, strict=True))
