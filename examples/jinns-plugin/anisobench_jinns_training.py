"""The networks, the loss and the training loop of the plugin, in the terms of jinns."""

from itertools import pairwise
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import jinns
import numpy as np
import optax
from jax import Array
from jinns.data._Batchs import PDEStatioBatch
from jinns.loss._BoundaryConditionAbstract import BoundaryConditionAbstract

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_platforms", "cpu")


class Perceptron(eqx.Module):
    """Tanh layers with Glorot's start, except that the first has the deviation ``spread``."""

    weights: list[Array]
    biases: list[Array]

    def __init__(self, widths: list[int], spread: float, key: Array) -> None:
        glorot = jax.nn.initializers.glorot_normal()
        keys = jax.random.split(key, len(widths) - 1)
        self.weights = [glorot(own, shape) for own, shape in zip(keys, pairwise(widths))]
        self.biases = [jnp.zeros(width) for width in widths[1:]]
        first = spread * jax.random.normal(keys[0], (widths[0] + 1, widths[1]))
        self.weights[0] = first[:-1]
        self.biases[0] = first[-1]
        self.weights[-1] *= 0.1

    def __call__(self, units: Array) -> Array:
        for weight, bias in zip(self.weights[:-1], self.biases):
            units = jnp.tanh(units @ weight + bias)
        return units @ self.weights[-1] + self.biases[-1]


class TwoNetworks(eqx.Module):
    """Gives the potentials, and after them all entries of the tensor."""

    potential: Perceptron
    tensor: Perceptron
    stretch: tuple[float, ...] = eqx.field(static=True)

    def __call__(self, x: Array) -> Array:
        dim = len(x)
        x = x * jnp.array(self.stretch)
        index = np.zeros((dim, dim), int)
        index[np.triu_indices(dim)] = np.arange(dim * (dim + 1) // 2)
        tensor = jnp.eye(dim) + self.tensor(x)[np.maximum(index, index.T)]
        return jnp.concatenate([self.potential(x), tensor.ravel()])


def flux_and_gradient(x: Array, u: Any, params: Any) -> tuple[Array, Array]:
    """Each is ``(excitations, dim)``."""
    entries = len(x) ** 2
    gradient = jax.jacfwd(lambda at: u(at, params)[:-entries])(x)
    return gradient @ u(x, params)[-entries:].reshape(len(x), -1), gradient


class Interior(jinns.loss.PDEStatio):
    """The equation and the gradients. jinns itself can compare only values of u with data."""

    gamma_pde: float = eqx.field(static=True, kw_only=True)

    def equation(self, at: dict[str, Array], u: Any, params: Any) -> Array:
        slopes, gradient = jax.jacfwd(flux_and_gradient, has_aux=True)(at["x"], u, params)
        equation = self.gamma_pde**0.5 * (jnp.trace(slopes, axis1=1, axis2=2) + at["source"])
        return jnp.concatenate([equation, (at["measured"] * (gradient - at["gradient"])).ravel()])


class Neumann(BoundaryConditionAbstract):
    def equation_u(self, at: dict[str, Array], u: Any, params: Any) -> tuple[Array]:
        return (flux_and_gradient(at["x"], u, params)[0] @ at["normal"],)

    def equation_f(self, at: dict[str, Array], params: Any, gridify: bool = False) -> tuple[Array]:
        return (at["flux"],)


class WolfeSearch:
    """The line search of jinns, which here hands on the gradient at the point that it accepts.

    ``jinns.solve`` would compute that gradient twice more, and take twice as long for a step.
    """

    def __init__(self) -> None:
        self._zoom = optax.scale_by_zoom_linesearch(25, initial_guess_strategy="one")
        self.init = self._zoom.init

    def update(self, *arguments: Any, **keywords: Any) -> tuple[Any, Any]:
        change, self._state = self._zoom.update(*arguments, **keywords)
        return change, self._state

    def accepted_gradient(self, _: Any) -> Any:
        return self._state.grad


class Training:
    """Making one compiles its loop."""

    def __init__(
        self, interior: dict, boundary: dict, sides: np.ndarray, options: Any, seed: int
    ) -> None:
        dim = len(sides)
        first, second = jax.random.split(jax.random.key(seed))
        potential_widths = [dim, *options.potential_layers, boundary["flux"].shape[1]]
        tensor_widths = [dim, *options.tensor_layers, dim * (dim + 1) // 2]
        networks = TwoNetworks(
            Perceptron(potential_widths, options.spread, first),
            Perceptron(tensor_widths, options.spread, second),
            tuple((2 / sides).tolist()),
        )
        self.u, weights = jinns.nn.PINN_MLP.create(eq_type="PDEStatio", eqx_network=networks)
        self.params = jinns.parameters.Params(nn_params=weights, eq_params={})
        volume = sides.prod()
        surface = 2 * (volume / sides).sum()
        self.loss = jinns.loss.LossPDEStatio(
            u=self.u,
            dynamic_loss=Interior(gamma_pde=options.gamma_pde),
            boundary_condition=Neumann(),
            loss_weights=jinns.loss.LossWeightsPDEStatio(
                dyn_loss=float(volume), boundary_loss=float(options.gamma_b * surface)
            ),
            params=self.params,
        )
        batch = PDEStatioBatch(domain_batch=interior, border_batch=boundary)
        self.batch = jax.tree.map(jnp.asarray, batch)
        self.search = WolfeSearch()
        self.optimizer = jinns.optimizers.scale_by_SSBroyden_family(self.search)
        self.state = self.optimizer.init(self.params)
        self.iterations = options.report_every
        self._advance = jax.jit(self._iterate).lower(self.params, self.state, self.batch).compile()

    def _iterate(self, params: Any, state: Any, batch: PDEStatioBatch) -> tuple[Any, Any]:
        def loss(params: Any) -> Array:
            return self.loss.evaluate(params, batch)[0]

        def iteration(_: int, carried: tuple[Any, Any]) -> tuple[Any, Any]:
            params, state = carried
            cached = optax.value_and_grad_from_state(loss)
            value, gradient = cached(params, state=state.linesearch_state)
            change, state = self.optimizer.update(
                gradient, state, params, value, gradient, loss, self.search.accepted_gradient
            )
            return optax.apply_updates(params, change), state

        return jax.lax.fori_loop(0, self.iterations, iteration, (params, state))

    def advance(self) -> float:
        """Take some iterations, and return the loss. If that is not finite, they are undone."""
        params, state = self._advance(self.params, self.state, self.batch)
        loss = float(state.linesearch_state.value)
        if np.isfinite(loss):
            self.params = params
            self.state = state
        return loss

    def tensor(self, points: np.ndarray) -> np.ndarray:
        count, dim = points.shape
        outputs = jax.vmap(self.u, (0, None))(points, self.params)
        return np.asarray(outputs[:, -(dim**2) :]).reshape(count, dim, dim)
