"""Options of reading a site."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from beamsim_cli.options.common import DATA, CarrierGhz, option

if TYPE_CHECKING:
    from beamsim_datasets import Site


@dataclass(frozen=True)
class Reading:
    """The options of reading a site."""

    transmitter: Annotated[
        str | None, option(DATA, "Which transmitter, where the files hold several.", metavar="ID")
    ] = None
    traced_power_dbm: Annotated[
        float | None,
        option(
            DATA, "The tracer's transmit power, where the files do not state it.", metavar="DBM"
        ),
    ] = None
    carrier_ghz: CarrierGhz = None

    def load(self, source: str | Path) -> "Site":
        from beamsim_datasets import load_site

        carrier_hz = None if self.carrier_ghz is None else self.carrier_ghz * 1e9
        return load_site(
            source,
            transmitter=self.transmitter,
            traced_power_dbm=self.traced_power_dbm,
            carrier_hz=carrier_hz,
        )
