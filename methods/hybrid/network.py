"""A network as the basis of a map's fields, and a Gaussian prior on its weights."""

import numpy as np
from scipy.linalg import blas

from ...problems.tensors import Array
from ..parts.maps.map import Map
from ..parts.priors.basis import COLUMNS_AT_ONCE, Basis
from ..parts.priors.posterior import Posterior, Prior, mackay_step

BANDS = 6
"""Units start with slopes in so many bands, from the body's size down to the mesh's."""
LEAST_SLOPE = 1.0
MOST_SLOPE = 0.8
"""Times the longest side, and times the mesh's spacing."""
FIRST_AMPLITUDE = 0.4
FIRST_DECAY = 0.3
"""The prior starts with this deviation, and each band with this share of the variance before."""
TOLERANCE = 3e-4
"""A step meets its linear prediction of the fields to about this."""


class TanhBasis(Basis):
    """One hidden layer of tanh units. The coefficients are the weights, less their first values.

    They are the output biases, the output weights ``(units, fields)``, and the hidden weights
    ``(units, 1 + dim)``. Slow growth of the latter sharpens a unit into an edge.
    """

    def __init__(self, vertices: Array, spacing: float, fields: int, units: int, seed: int) -> None:
        rng = np.random.default_rng(seed)
        self.fields = fields
        extent = np.ptp(vertices, axis=0).max()
        places = (vertices - vertices.mean(axis=0)) / extent
        self._inputs = np.column_stack([np.ones(len(places)), places])
        most = MOST_SLOPE * extent / spacing
        slopes = np.linspace(LEAST_SLOPE, most, units)
        self.band = np.digitize(slopes, np.geomspace(LEAST_SLOPE, most, BANDS + 2)[2:-1])
        directions = rng.standard_normal((units, places.shape[1]))
        weights = slopes[:, None] * directions / np.linalg.norm(directions, axis=1)[:, None]
        through = places[rng.choice(len(places), units)]
        self._first = np.column_stack([-(weights * through).sum(axis=1), weights])
        self.size = fields + units * (fields + self._first.shape[1])
        self._linearised_at = np.empty(0)
        self.spreads = np.ones(units)
        """The prior deviations of each unit's output weights."""

    def split(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """Views of the three kinds of weight, for a vector or for columns."""
        units = len(self._first)
        rest = coefficients.shape[1:]
        biases, outer, hidden = np.split(coefficients, [self.fields, self.fields * (units + 1)])
        return biases, outer.reshape(units, self.fields, *rest), hidden.reshape(units, -1, *rest)

    def _layer(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """The output weights, and the units' values and slopes ``(vertices, units)``."""
        _, outer, hidden = self.split(coefficients)
        values = np.tanh(self._inputs @ (self._first + hidden).T)
        return outer, values, 1 - values**2

    def constant(self, values: Array) -> Array:
        return np.pad(values, (0, self.size - self.fields))

    def field(self, coefficients: Array) -> Array:
        outer, values, _ = self._layer(coefficients)
        return coefficients[: self.fields] + values @ outer

    def _at(self, coefficients: Array) -> tuple[Array, Array, Array]:
        """`_layer`, which all the products of one step share."""
        if not np.array_equal(coefficients, self._linearised_at):
            self._linearised_at, self._linear = coefficients.copy(), self._layer(coefficients)
        return self._linear

    def jvp(self, coefficients: Array, change: Array) -> Array:
        outer, values, slopes = self._at(coefficients)
        biases, by_outer, by_hidden = self.split(change)
        return biases + values @ by_outer + (slopes * (self._inputs @ by_hidden.T)) @ outer

    def moved(self, coefficients: Array, change: Array) -> Array:
        """The output weights make up for curvature in the hidden ones, or steps would be tiny."""
        moved = coefficients + change
        outer, values, _ = self._layer(moved)
        aim = self.field(coefficients)
        gaps = aim + self.jvp(coefficients, change) - moved[: self.fields] - values @ outer
        scaled = values * self.spreads
        normal = scaled.T @ scaled + len(values) * TOLERANCE**2 * np.eye(len(outer))
        outer += self.spreads[:, None] * np.linalg.solve(normal, scaled.T @ gaps)
        return moved

    def vjp(self, coefficients: Array, gradients: Array) -> Array:
        outer, values, slopes = self._at(coefficients)
        rows = np.empty((self.size, gradients.shape[2]))
        flat = gradients.reshape(len(values), -1)
        biases, by_outer, by_hidden = self.split(rows)
        biases[:] = gradients.sum(axis=0)
        by_outer[:] = (values.T @ flat).reshape(by_outer.shape)
        for axis, column in enumerate(self._inputs.T):
            is_narrow = flat.shape[1] < len(outer)  # scale the smaller factor
            by_field = (
                slopes.T @ (flat * column[:, None]) if is_narrow else (slopes.T * column) @ flat
            )
            by_hidden[:, axis] = np.einsum("uf,ufr->ur", outer, by_field.reshape(by_outer.shape))
        return rows

    def jacobian(self, coefficients: Array, vertices: slice) -> Array:
        """``(vertices, fields, coefficients)``"""
        outer, values, slopes = self._at(coefficients)
        unit = np.eye(self.fields)
        parts = (
            np.broadcast_to(unit, (len(values[vertices]), *unit.shape)),
            np.einsum("vu,fg->vfug", values[vertices], unit),
            np.einsum("vu,uf,va->vfua", slopes[vertices], outer, self._inputs[vertices]),
        )
        return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], axis=2)


class WeightPrior(Prior):
    """Weight decay, with a variance for each band, layer and kind of field, chosen by evidence."""

    name = "network"
    cheap_rounds = 3

    def __init__(
        self, vertices: Array, spacing: float, tensor_map: Map, units: int, seed: int
    ) -> None:
        is_size = tensor_map.is_size[tensor_map.varies]
        self._vertices = len(vertices)
        self.network = network = TanhBasis(vertices, spacing, len(is_size), units, seed)
        self.basis = network
        self._groups = np.zeros(network.size, int)
        self.next_variances = np.empty(network.size)
        _, outer, hidden = network.split(self._groups)
        band = network.band[:, None]
        outer[:] = 1 + 3 * band + is_size
        hidden[:] = 3 + 3 * band
        biases, outer, hidden = network.split(self.next_variances)
        biases[:] = tensor_map.spreads[tensor_map.varies] ** 2
        outer[:] = FIRST_AMPLITUDE**2 * FIRST_DECAY**band / np.bincount(network.band)[band]
        hidden[:, 0] = 1.0
        hidden[:, 1:] = 4.0

    def linearise(self, coefficients: Array) -> None:
        self._at = coefficients
        self._variances = self.next_variances
        self.network.spreads = np.sqrt(self.network.split(self._variances)[1].min(axis=1))

    def precision_times(self, coefficients: Array) -> Array:
        return coefficients / self._variances

    def squared_length(self, change: Array) -> float:
        """None counts: weights go on trading places for long, without changing the field."""
        return 0.0

    def covariance_times(self, vector: Array) -> Array:
        return self._variances * vector

    def gram(self, rows: Array) -> Array:
        self._scaled = rows * np.sqrt(self._variances[:, None])
        return blas.dsyrk(1.0, self._scaled.T, lower=1)

    def adapt(self, posterior: Posterior) -> float:
        whitened = posterior.whitened(self._scaled)
        effective_dof = np.einsum("ij,ij->i", whitened, whitened)
        return self.balance((self._scaled @ posterior.residuals) ** 2, effective_dof)

    def balance(self, penalties: Array, effective_dof: Array) -> float:
        """MacKay's update: at rest, a group's penalty is the number of its weights determined."""
        penalties, effective_dof = (
            np.bincount(self._groups, by_weight) for by_weight in (penalties, effective_dof)
        )
        steps = mackay_step(penalties, effective_dof)
        steps[0] = 0  # the biases keep their wide prior
        self.next_variances = self._variances * np.exp(steps)[self._groups]
        return float((penalties - effective_dof) @ steps / 4)

    def covariances(self, posterior: Posterior) -> tuple[Array, Array]:
        roots = posterior.whitened(self._scaled).astype("f4")
        after = []
        before = []
        for start in range(0, self._vertices, COLUMNS_AT_ONCE):
            block = self.network.jacobian(self._at, slice(start, start + COLUMNS_AT_ONCE))
            block *= np.sqrt(self._variances)
            seen = (block.reshape(-1, len(roots)).astype("f4") @ roots).reshape(
                *block.shape[:2], -1
            )
            varying = block[:, :, self.basis.fields :]
            after.append(block @ block.swapaxes(1, 2) - seen @ seen.swapaxes(1, 2))
            before.append(varying @ varying.swapaxes(1, 2))
        return np.concatenate(after), np.concatenate(before)
