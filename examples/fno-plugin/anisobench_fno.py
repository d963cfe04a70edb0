"""A learned method: neuraloperator's FNO, from sparse potentials to a scalar conductivity.

Run this file to train it: python anisobench_fno.py train.h5 fno.npz
"""

import argparse
import hashlib
import time
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import model_validator
from scipy.interpolate import RBFInterpolator, interpn
from scipy.ndimage import laplace

from anisobench.methods import Context, Method, Options, Reconstruction
from anisobench.problems import InputError, Observations, Task, on_grid

BATCH, RATE = 16, 4e-3
TYPICAL = 7.5


def network() -> Any:
    from neuralop.models import FNO

    return FNO((20, 20), 4, 1, hidden_channels=16, domain_padding=0.125, use_channel_mlp=False)


def pictures(sample: dict[str, Any]) -> np.ndarray:
    """The network's input: the sensors, a spline through their readings, and two derivatives.

    The potential is scaled to a unit source and a unit square. It is zero on the boundary.
    """
    mask, values = (np.asarray(sample[name][0, 0]) for name in ("mask", "readings"))
    grid = len(mask)
    centres = (np.indices(mask.shape).transpose(1, 2, 0) + 0.5) / grid
    places = centres + np.asarray(sample["offsets"]).transpose(1, 2, 0) / grid
    inner = mask & (abs(places - 0.5) < 0.499).all(axis=2)
    along = np.arange(32) / 32
    rim = np.c_[np.r_[along, 1 + 0 * along, 1 - along, 0 * along], np.zeros(128)]
    rim[:, 1] = np.roll(rim[:, 0], 32)
    known = np.r_[values[inner] / float(sample["sources"].mean()), np.zeros(len(rim))]
    spline = RBFInterpolator(np.r_[places[inner], rim], known, kernel="cubic")
    u = spline(centres.reshape(-1, 2)).reshape(mask.shape)
    bending = laplace(u, mode="nearest") * grid**2
    slope = np.hypot(*np.gradient(u, 1 / grid))
    return np.float32([mask, 100 * u, 20 * slope, np.arcsinh(5 * bending)])


def train(dataset: Path, weights: Path, epochs: int) -> None:
    import torch

    from anisobench.bench import TrainingSet

    start, samples = time.monotonic(), TrainingSet(dataset)
    torch.manual_seed(0)
    pairs = torch.stack([torch.cat([torch.tensor(pictures(s)), s["truth"][:1]]) for s in samples])
    model, loader = network(), torch.utils.data.DataLoader(pairs, BATCH, shuffle=True)
    optimiser = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, RATE, epochs * len(loader))
    for epoch in range(1, epochs + 1):
        losses = []
        for step, batch in enumerate(loader):
            # The eight symmetries of the square give eight samples for the price of one.
            turned = (batch.mT if step & 4 else batch).rot90(step % 4, (2, 3))
            loss = (model(turned[:, :-1]) + 1 - turned[:, -1:] / TYPICAL).square().mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()
            losses.append(loss.item())
        print(f"Epoch {epoch} of {epochs}: loss {np.mean(losses):.4f}", flush=True)
    arrays = {name: value.detach().numpy() for name, value in model.named_parameters()}
    about = {"trained_on": f"{len(samples):,} of {samples.family}", "grid": samples.grid}
    np.savez(weights, seconds=time.monotonic() - start, **about, **arrays)


class Fno(Method):
    """A Fourier neural operator, for one source in a unit square whose boundary is held at zero."""

    name = "fno"
    features = ("isotropic",)
    preload = ("neuralop.models",)

    class Options(Options):
        weights: Path = Path("fno.npz")
        digest: str = ""
        """Filled in from the file, so that new weights make the stored runs stale."""

        @model_validator(mode="before")
        @classmethod
        def _with_digest(cls, given: dict[str, Any]) -> dict[str, Any]:
            if not (file := Path(given.get("weights", "fno.npz"))).is_file():
                raise ValueError(f"there is no {file}: run anisobench_fno.py to train it")
            return given | {"digest": hashlib.sha256(file.read_bytes()).hexdigest()[:12]}

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.saved = dict(np.load(self.options.weights))
        self.trained_on = str(self.saved["trained_on"])
        self.training_seconds = float(self.saved["seconds"])

    def unsupported(self, task: Task) -> str | None:
        is_darcy = task == Task(2, "dirichlet", "potential", True, frozenset(self.features), True)
        return None if is_darcy else "it takes only a scalar in a square with a fixed potential"

    def solve(self, data: Observations, context: Context) -> Reconstruction:
        import torch

        is_unit = data.domain.lower == (0, 0) and data.domain.upper == (1, 1)
        if data.excitations > 1 or data.boundary_potential.any() or not is_unit:
            raise InputError("fno needs one excitation, on the unit square, held at zero")
        model, grid = network(), int(self.saved["grid"])
        with torch.no_grad():
            for name, value in model.named_parameters():
                value.copy_(torch.tensor(self.saved[name]))
            output = model(torch.tensor(pictures(on_grid(data, grid)))[None])[0, 0].numpy()
        scalars, axis = TYPICAL * (output + 1).clip(0.01), (np.arange(grid) + 0.5) / grid

        def tensor(points: np.ndarray) -> np.ndarray:
            values = interpn((axis, axis), scalars, points.clip(axis[0], axis[-1]))
            return values[:, None, None] * np.eye(2)

        return Reconstruction(tensor)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dataset", type=Path)
    parser.add_argument("weights", type=Path)
    parser.add_argument("--epochs", type=int, default=12)
    train(**vars(parser.parse_args()))
