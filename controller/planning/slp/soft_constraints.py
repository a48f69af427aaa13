"""The rows of one SLP step."""

from collections.abc import Hashable

import numpy as np

from controller.network.series import Floats
from controller.planning.discretization import Ints


class SoftConstraints:
    """Soft constraints `matrix·x + slack[excess] ≥ least`. A slack costs its entry in `weights`."""

    def __init__(self, reach: Floats) -> None:
        self.reach = reach  # the largest size of each variable
        self._rows: list[Floats] = [np.zeros((0, len(reach)))]
        self.least: list[float] = []
        self.excess: list[int] = []
        self.weights: list[float] = []
        self._keys: dict[Hashable, int] = {}

    def add(self, key: Hashable, weight: float, row: Floats, least: float) -> None:
        """One row. Rows with the same key share a slack."""
        if key not in self._keys:
            self._keys[key] = len(self.weights)
            self.weights.append(weight)
        self._rows.append(row[None])
        self.least.append(least)
        self.excess.append(self._keys[key])

    def add_near(self, keys: Ints, weights: Floats | float, rows: Floats, least: Floats, reach: Floats) -> None:
        """The rows that a move could break, as each can change by its `reach`. All but `rows` have one shape."""
        if (near := least > -reach).any():
            _, firsts, slacks = np.unique(keys[near], return_index=True, return_inverse=True)
            self._rows.append(rows[near])
            self.least += least[near].tolist()
            self.excess += (len(self.weights) + slacks).tolist()
            self.weights += np.broadcast_to(weights, least.shape)[near][firsts].tolist()

    def penalty(self, variables: Floats) -> float:
        """The cost of the slacks at these values."""
        slacks = np.zeros(len(self.weights))
        np.maximum.at(slacks, np.array(self.excess, dtype=int), self.least - self.matrix() @ variables)
        return float(slacks @ self.weights)

    def matrix(self) -> Floats:
        if len(self._rows) > 1:
            self._rows = [np.concatenate(self._rows)]
        return self._rows[0]
