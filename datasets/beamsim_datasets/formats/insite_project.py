"""What a Wireless InSite project's .txrx and .setup files say."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from beamsim_datasets.text import read_lines

_NUMBER = r"([-+]?\d+\.?\d*(?:[eE][-+]?\d{1,2})?)"


@dataclass(frozen=True)
class Project:
    """The blocks that describe each set of points, each waveform's carrier and antenna's type."""

    sets: list[tuple[int, str]]
    carriers_hz: list[tuple[str | None, float]]
    antenna_types: dict[str | None, str]

    @staticmethod
    def beside(file: Path) -> "Project":
        """The project in the folder of a paths file, or in the one above, as InSite lays it out."""
        sets, carriers, antennas = [], [], {}
        for text in _texts(file, ".txrx"):
            for block in text.split("project_id")[1:]:
                if number := re.match(r"\s*(\d{1,9})", block):
                    sets.append((int(number[1]), block))
        for text in _texts(file, ".setup"):
            for block in text.split("begin_<Waveform>")[1:]:
                if carrier := _value(block, "CarrierFrequency"):
                    carriers.append((_value(block, "waveform"), float(carrier)))
            for block in text.split("begin_<antenna>")[1:]:
                if kind := re.search(r"^type[ \t]+(\w{1,40})", block, re.MULTILINE):
                    antennas[_value(block, "antenna")] = kind[1]
        return Project(sets, carriers, antennas)

    def transmits(self, set_id: int | None) -> bool:
        return set_id is not None and bool(self._transmitters(set_id))

    def power_dbm(self, set_id: int | None) -> float | None:
        """None unless the files give exactly one answer."""
        powers = {float(p) for b in self._transmitters(set_id) if (p := _value(b, "power"))}
        return powers.pop() if len(powers) == 1 else None

    def carrier_hz(self, set_id: int | None) -> float | None:
        waveforms = {_value(block, "waveform") for block in self._transmitters(set_id)}
        found = {hz for name, hz in self.carriers_hz if name in waveforms or not waveforms}
        return found.pop() if len(found) == 1 else None

    def antennas(self, tx_set: int | None, rx_sets: Collection[int]) -> list[str]:
        """The types of the antennas at either end, other than isotropic."""
        ends = self._transmitters(tx_set) + [
            block.partition("begin_<receiver>")[2].partition("end_<receiver>")[0]
            for number, block in self.sets
            if number in rx_sets
        ]
        used = {self.antenna_types.get(_value(end, "antenna"), "isotropic") for end in ends}
        return sorted(kind for kind in used if kind.lower() != "isotropic")

    def _transmitters(self, set_id: int | None) -> list[str]:
        return [
            block.partition("begin_<transmitter>")[2].partition("end_<transmitter>")[0]
            for number, block in self.sets
            if set_id in (None, number) and re.search(r"is_transmitter\s+yes", block)
        ]


def _texts(file: Path, suffix: str) -> list[str]:
    """The project's own file if it is named, else those next to the paths file."""
    folder = file.absolute().parent
    name = file.name.rpartition(".paths")[0] + suffix
    named = [path for path in (folder / name, folder.parent / name) if path.is_file()]
    found = named[:1] or sorted(folder.glob(f"*{suffix}"))
    return ["".join(read_lines(path)) for path in found]


def _value(block: str, key: str) -> str | None:
    match = re.search(rf"^{key}[ \t]+{_NUMBER}", block, re.MULTILINE)
    return match[1] if match else None
