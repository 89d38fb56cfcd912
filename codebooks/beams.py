"""What every set of beams can tell, whether it comes from a formula, a file or sweeps."""

from typing import Any, Protocol

from numpy.typing import NDArray

from codebooks.arrays import PlanarArray


class Chart(Protocol):
    """Two coordinates for directions, in which a beam is about one unit wide."""

    @property
    def extent(self) -> tuple[float, float]:
        """The span of each coordinate, around 0. It is 0 along an axis that beams are blind to."""

    def directions_at(self, across: NDArray, up: NDArray) -> NDArray:
        """Unit vectors (..., 3) in the site's frame for coordinates (...)."""

    def coordinates(self, directions: NDArray) -> NDArray:
        """(..., 2): across and up for unit vectors (..., 3). It undoes `directions_at`."""


class Beams(Protocol):
    """Numbered beams on an array. Directions are unit vectors in the site's frame."""

    @property
    def array(self) -> PlanarArray:
        """The array that forms them, with its bearing and downtilt."""

    @property
    def size(self) -> int:
        """How many beams there are."""

    @property
    def name(self) -> str:
        """A few words that tell them from other beams."""

    @property
    def chart(self) -> Chart:
        """The directions that they can tell apart."""

    @property
    def peaks(self) -> NDArray:
        """(beams, 3): where each beam points."""

    def responses(self, directions: NDArray, beams: NDArray) -> NDArray:
        """The amplitudes (..., paths, k) of beams (..., k) toward directions (..., paths, 3)."""

    def gains(self, directions: NDArray, beams: NDArray) -> NDArray:
        """|responses|², in the precision of `directions`."""

    def pointing(self, directions: NDArray) -> NDArray:
        """The beams (...) that point along directions (..., 3)."""

    def overlap(self, aims: NDArray, beams: NDArray) -> NDArray:
        """About the share of their full gain that beams have at the peaks of `aims`.

        They broadcast. It is a positive semidefinite kernel with 1 on its diagonal.
        """

    def around(self, beams: NDArray, count: int) -> NDArray:
        """Each of beams (...) and then its neighbours: (..., count), or all if there are fewer."""

    def to_dict(self) -> dict[str, Any]:
        """What JSON can hold of them, which is everything."""
