"""A third-party solver as a plugin: a DeepXDE PINN, trained by Adam and then L-BFGS.

It gets what the built-in ``pinn`` gets: presmoothed data, the boundary tensor, double precision,
inputs scaled to [-1, 1] and a start near a multiple of the identity.
"""

import os
from typing import Any

import numpy as np

from anisobench.methods import Context, Method, Options, Reconstruction, presmoothed
from anisobench.problems import Observations, Task

os.environ["DDE_BACKEND"] = "pytorch"


class DeepXdeOptions(Options):
    width: int = 20
    depth: int = 3
    points: int = 800
    gamma_pde: float = 0.01
    adam_steps: int = 1000
    lbfgs_steps: int = 15_000


def independent(data: Observations) -> list[int]:
    """The excitations whose sources and boundary data are no combination of earlier ones."""
    drive = np.nan_to_num(np.vstack([data.source, data.flux, data.boundary_potential]))
    lengths = np.abs(np.diag(np.linalg.qr(drive, mode="r")))
    return np.flatnonzero(lengths > 1e-6 * np.linalg.norm(drive, axis=0)).tolist()


class DeepXde(Method):
    """A DeepXDE PINN: Adam, then L-BFGS."""

    name = "deepxde"
    Options = DeepXdeOptions
    preload = ("torch",)  # importing deepxde starts CUDA, which would not survive the fork

    def needs(self, task: Task) -> set:
        return {"boundary-tensor"}

    def unsupported(self, task: Task) -> str | None:
        return None if task.is_box else "it is set up for boxes only"

    def setup(self, task: Task) -> None:
        import deepxde  # noqa: F401
        import torch

        torch.set_default_device("cpu")  # DeepXDE would take a GPU, and the others run on one core

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        import deepxde as dde
        import torch

        dde.config.set_default_float("float64")
        dde.config.set_random_seed(context.seed)
        options, dim, kept = self.options, data.dim, independent(data)
        data, rng = presmoothed(data), np.random.default_rng(context.seed)
        inner = rng.permutation(len(data.points))[: options.points]
        outer = rng.permutation(len(data.normals))[: options.points // 4]

        # Units in which the longest side, the gradients and the conductivity are one.
        length, centre = data.domain.sides.max(), data.domain.centre
        conductivity = np.nanmean(np.einsum("paa->pa", data.boundary_tensor))
        slope = np.sqrt(np.nanmean(data.gradient[:, kept] ** 2, axis=(0, 2)) * dim)
        points = (np.vstack([data.points[inner], data.boundary_points[outer]]) - centre) / length
        gradient, source, normals, flux, potential, known = map(
            torch.tensor,
            (
                data.gradient[inner][:, kept] / slope[:, None],
                data.source[inner][:, kept] * length / (conductivity * slope),
                data.normals[outer],
                data.flux[outer][:, kept] / (conductivity * slope),
                data.boundary_potential[outer][:, kept] / (length * slope),
                data.boundary_tensor[outer] / conductivity,
            ),
        )
        index = np.zeros((dim, dim), int)
        index[np.triu_indices(dim)] = len(kept) + np.arange(dim * (dim + 1) // 2)
        index = np.maximum(index, index.T)

        def tensor_of(outputs: Any) -> Any:
            return torch.eye(dim) + 0.3 * outputs[:, index]

        def misfit(values: Any, measured: Any) -> Any:
            return (values - measured)[measured.isfinite()][:, None]

        def residuals(x: Any, outputs: Any) -> list[Any]:
            tensor, split = tensor_of(outputs), len(inner)
            slopes = torch.stack([dde.grad.jacobian(outputs, x, i=k) for k in range(len(kept))], 1)
            sigma = slopes @ tensor
            divergence = [
                sum(dde.grad.jacobian(flow, x, i=a, j=a) for a in range(dim))
                for flow in sigma.unbind(1)
            ]
            if data.task.boundary == "neumann":
                boundary = misfit((sigma[split:] * normals[:, None]).sum(2), flux)
            else:
                boundary = misfit(outputs[split:, : len(kept)], potential)
            equation = misfit(-torch.cat(divergence, 1)[:split], source)
            return [
                equation,
                misfit(slopes[:split], gradient),
                boundary,
                misfit(tensor[split:], known),
            ]

        half = data.domain.sides / (2 * length)
        problem = dde.data.PDE(dde.geometry.Hypercube(-half, half), residuals, [], anchors=points)
        # Two branches, one for the potentials and one for the tensor, as in the built-in PINN.
        sizes = [dim, *[[options.width] * 2] * options.depth, [len(kept), dim * (dim + 1) // 2]]
        network = dde.nn.PFNN(sizes, "tanh", "Glorot normal")
        network.apply_feature_transform(lambda x: x / torch.tensor(half))
        model = dde.Model(problem, network)

        def field(at: np.ndarray) -> np.ndarray:
            with torch.no_grad():
                outputs = network(torch.tensor((at - centre) / length))
                return conductivity * tensor_of(outputs).numpy()

        class Report(dde.callbacks.Callback):
            def on_epoch_end(self) -> None:
                state = model.train_state
                context.report(state.step, float(np.sum(state.loss_train)), field)

        weights = [options.gamma_pde, 1, 0.1, 1]
        model.compile("adam", lr=5e-3, loss_weights=weights, verbose=0)
        model.train(iterations=options.adam_steps, callbacks=[Report()], verbose=0)
        # L-BFGS has absolute thresholds, which would end it long before a small loss converges.
        dde.optimizers.set_LBFGS_options(maxiter=options.lbfgs_steps, maxfun=10**7, ftol=0, gtol=0)
        dde.optimizers.LBFGS_options.update(
            iter_per_step=min(100, options.lbfgs_steps), fun_per_step=200
        )
        model.compile("L-BFGS", loss_weights=[1e4 * weight for weight in weights], verbose=0)
        model.train(callbacks=[Report()], verbose=0)
        return Reconstruction(field, f"took {model.train_state.step} steps")
