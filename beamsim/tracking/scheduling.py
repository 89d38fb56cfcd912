"""Schedulers, which say whom each cell serves in a slot. They see only what users report."""

import numpy as np
from numpy.typing import NDArray

SLOT_S = 0.005
"""Chosen: a cell keeps to one user for about this long. Shorter slots change no mean."""


class RoundRobin:
    """Each cell serves the user who has waited longest.

    Parameters
    ----------
    cells, users : int
        How many there are.

    Examples
    --------
    >>> scheduler = RoundRobin(2, 3)
    >>> [scheduler.schedule(np.array([0, 0, 1]), np.ones(3)).tolist() for _ in range(2)]
    [[0, 2], [1, 2]]
    """

    def __init__(self, cells: int, users: int) -> None:
        self._cells = np.arange(cells)[:, None]
        self._waited = np.zeros(users)

    def schedule(self, cell: NDArray, rate: NDArray) -> NDArray:
        """The user (cells,) whom each cell serves in the next slot, or −1 for none.

        Parameters
        ----------
        cell : array (users,)
            Each user's cell, or −1 if it cannot be served.
        rate : array (users,)
            The capacity that each reported last, in bit/s/Hz.
        """
        served = self._foremost(cell, self._waited)
        self._waited += 1
        self._waited[served[served >= 0]] = 0
        return served

    def _foremost(self, cell: NDArray, priority: NDArray) -> NDArray:
        is_member = cell == self._cells
        return np.where(is_member.any(axis=1), np.where(is_member, priority, -1).argmax(axis=1), -1)


class ProportionalFair(RoundRobin):
    """Each cell serves the user whose rate is highest against what it has lately been given.

    That maximises the sum of the logarithms of the users' throughputs (Viswanath, Tse and Laroia,
    IEEE Trans. Information Theory 48, 2002). It is made and called as `RoundRobin` is.

    Attributes
    ----------
    memory : float
        What is left of a user's average after a slot. It is chosen to last about a second.
    """

    memory = 1 - SLOT_S

    def __init__(self, cells: int, users: int) -> None:
        super().__init__(cells, users)
        self._average = np.ones(users)

    def schedule(self, cell: NDArray, rate: NDArray) -> NDArray:
        """As for `RoundRobin`."""
        served = self._foremost(cell, rate / self._average.clip(1e-12))
        self._average *= self.memory
        self._average[served[served >= 0]] += (1 - self.memory) * rate[served[served >= 0]]
        return served
