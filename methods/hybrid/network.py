"""One hidden layer of tanh units, as the basis of a map's fields."""

from typing import Any

import numpy as np

from ...problems.geometry.box import Box
from ...problems.tensors import Array
from ..parts.priors.basis import COLUMNS_AT_ONCE, Basis

LEAST_SLOPE = 0.24
MOST_SLOPE = 0.52
"""The range of the units' first slopes: times the longest side, and times the lattice's spacing."""


def layer_inputs(points: Array, box: Box) -> Array:
    """``(points, 1 + dim)``: a one, and the place in shares of the longest side."""
    return np.column_stack([np.ones(len(points)), (points - box.centre) / box.sides.max()])


def first_hidden(inputs: Array, cells: float, units: int, seed: int) -> Array:
    """``(units, 1 + dim)``: each unit rises in a random direction, through one of the places."""
    rng = np.random.default_rng(seed)
    slopes = cells * np.linspace(LEAST_SLOPE, MOST_SLOPE, units)
    directions = rng.standard_normal((units, inputs.shape[1] - 1))
    weights = slopes[:, None] * directions / np.linalg.norm(directions, axis=1)[:, None]
    through = inputs[rng.choice(len(inputs), units), 1:]
    return np.column_stack([-(weights * through).sum(axis=1), weights])


class TanhBasis(Basis):
    """The coefficients are the output biases, the output weights ``(units, fields)``, and a change
    ``(units, 1 + dim)`` of the weights `hidden`. Without it, the fields are linear in them.
    """

    def __init__(self, inputs: Array, hidden: Array, fields: int) -> None:
        self.inputs = inputs
        self.fields = fields
        self.size = fields + len(hidden) * fields + hidden.size
        self.centre_on(hidden)

    def centre_on(self, hidden: Array) -> None:
        self.hidden = hidden
        self._linearised_at = np.empty(0)

    def split(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """Views of the three kinds of weight, for a vector or for columns."""
        units = len(self.hidden)
        rest = coefficients.shape[1:]
        biases, outer, hidden = np.split(coefficients, [self.fields, self.fields * (units + 1)])
        return biases, outer.reshape(units, self.fields, *rest), hidden.reshape(units, -1, *rest)

    def units(self, coefficients: Array) -> Array:
        """``(points, units)``: their values."""
        return np.tanh(self.inputs @ (self.hidden + self.split(coefficients)[2]).T)

    def constant(self, values: Array) -> Array:
        return np.pad(values, (0, self.size - self.fields))

    def field(self, coefficients: Array) -> Array:
        biases, outer, _ = self.split(coefficients)
        return biases + self.units(coefficients) @ outer

    def layer(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The output weights, and the units' values and slopes. All products of a step share it."""
        if not np.array_equal(coefficients, self._linearised_at):
            self._linearised_at = coefficients.copy()
            values = self.units(coefficients)
            self._layer = self.split(self._linearised_at)[1], values, 1 - values**2
        return self._layer

    def jvp(self, coefficients: Array, change: Array) -> Array:
        outer, values, slopes = self.layer(coefficients)
        biases, by_outer, by_hidden = self.split(change)
        return biases + values @ by_outer + (slopes * (self.inputs @ by_hidden.T)) @ outer

    def columns(self, coefficients: Array, changes: Array) -> Array:
        """``(points, fields, columns)``: `jvp` for each of ``(coefficients, columns)``."""
        outer, values, slopes = self.layer(coefficients)
        biases, by_outer, by_hidden = self.split(changes)
        flat = values @ by_outer.reshape(len(outer), -1)
        for axis, column in enumerate(self.inputs.T):
            by_unit = outer[:, :, None] * by_hidden[:, None, axis]
            flat += (slopes * column[:, None]) @ by_unit.reshape(len(outer), -1)
        return biases + flat.reshape(len(flat), *biases.shape)

    def vjp(self, coefficients: Array, gradients: Array) -> Array:
        outer, values, slopes = self.layer(coefficients)
        rows = np.empty((self.size, gradients.shape[2]))
        flat = gradients.reshape(len(values), -1)
        biases, by_outer, by_hidden = self.split(rows)
        biases[:] = gradients.sum(axis=0)
        by_outer[:] = (values.T @ flat).reshape(by_outer.shape)
        for axis, column in enumerate(self.inputs.T):
            is_narrow = flat.shape[1] < len(outer)  # scale the smaller factor
            by_field = (
                slopes.T @ (flat * column[:, None]) if is_narrow else (slopes.T * column) @ flat
            )
            by_hidden[:, axis] = np.einsum("uf,ufr->ur", outer, by_field.reshape(by_outer.shape))
        return rows

    def _products(self, coefficients: Array, metric: Any) -> Array:
        """The lower triangle of ``F' metric F``. The columns of ``F`` are the units' values, and
        then their derivatives in the hidden weights."""
        _, values, slopes = self.layer(coefficients)
        by_hidden = slopes[:, :, None] * self.inputs[:, None]
        features = np.hstack([values, by_hidden.reshape(len(values), -1)])
        products = np.zeros((features.shape[1],) * 2)
        for start in range(0, len(products), COLUMNS_AT_ONCE):
            block = slice(start, start + COLUMNS_AT_ONCE)
            products[start:, block] = features[:, start:].T @ (metric @ features[:, block])
        return products

    def curvature(self, coefficients: Array, metric: Any, weights: Array) -> Array:
        """The lower triangle of ``Phi' (metric x weights) Phi``, where ``Phi`` is the `jacobian`
        without the biases, and each field has a weight."""
        products = self._products(coefficients, metric)
        units = len(self.hidden)
        outer = np.repeat(self.split(coefficients)[1], self.hidden.shape[1], axis=0)
        matrix = np.zeros((self.size, self.size))
        hidden = slice(self.size - len(outer), None)
        matrix[hidden, hidden] = products[units:, units:] * ((outer * weights) @ outer.T)
        for field, weight in enumerate(weights):
            own = slice(self.fields + field, hidden.start, self.fields)
            matrix[own, own] = weight * products[:units, :units]
            matrix[hidden, own] = weight * outer[:, [field]] * products[units:, :units]
        return matrix

    def jacobian(self, coefficients: Array, points: slice) -> Array:
        """``(points, fields, coefficients)``"""
        outer, values, slopes = self.layer(coefficients)
        unit = np.eye(self.fields)
        parts = (
            np.broadcast_to(unit, (len(values[points]), *unit.shape)),
            np.einsum("vu,fg->vfug", values[points], unit),
            np.einsum("vu,uf,va->vfua", slopes[points], outer, self.inputs[points]),
        )
        return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)
