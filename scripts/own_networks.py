"""What a user's own modules cost against the built-in networks of the same size."""

import tempfile
from itertools import pairwise
from typing import Any

from common import publish

# isort: split
import torch
from torch import Tensor, nn

from anisobench.bench import run
from anisobench.methods.networks import MlsDnn, Pinn

CASES = {
    "neumann-2d-partial": (0.1, {"steps": 40}),
    "neumann-3d-partial": (0.05, {"steps": 15}),
    "smooth-box-2d:instance=1000": (0.01, {"wide_steps": 400}),
}
"""The noise, and the options that give both sides the same number of steps."""


class Plain(nn.Module):
    """Ordinary torch layers, with the shapes and the first weights of a built-in network."""

    def __init__(self, builtin: Any) -> None:
        super().__init__()
        self.register_buffer("waves", builtin.waves)
        widths = [builtin.layers[0].shape[1] - 1, *(len(matrix) for matrix in builtin.layers)]
        self.layers = nn.ModuleList(nn.Linear(*pair) for pair in pairwise(widths))
        for layer, matrix in zip(self.layers, builtin.layers):
            layer.load_state_dict({"weight": matrix[:, :-1], "bias": matrix[:, -1]})

    def forward(self, units: Tensor) -> Tensor:
        if len(self.waves):
            phases = units @ self.waves.T
            units = torch.cat([units, phases.sin(), phases.cos()], dim=1)
        *hidden, last = self.layers
        for layer in hidden:
            units = torch.tanh(layer(units))
        return last(units)


class OwnMlsDnn(MlsDnn):
    name = "own-mls-dnn"

    def network(self, role: str, inputs: int, outputs: int) -> nn.Module:
        return Plain(super().network(role, inputs, outputs))


class OwnPinn(Pinn):
    name = "own-pinn"

    def network(self, role: str, inputs: int, outputs: int) -> nn.Module:
        return Plain(super().network(role, inputs, outputs))


def rows(problem: str, noise: float, options: dict[str, int]) -> list[tuple[str, ...]]:
    methods = [MlsDnn, OwnMlsDnn, Pinn, OwnPinn]
    settings = {f"{kind.name}.{key}": value for kind in methods for key, value in options.items()}
    with tempfile.TemporaryDirectory() as out:
        how = {"options": settings, "jobs": 1, "out": out, "report": False}
        runs = run(problems=problem, methods=methods, noise=noise, **how).set_index("method")
    pairs = [(name, runs.loc[name], runs.loc[f"own-{name}"]) for name in ("mls-dnn", "pinn")]
    return [
        (
            f"`{problem}`",
            f"`{name}`",
            "wide" if "wide" in builtin.aids else "small",
            f"{builtin.cpu_seconds:.1f}",
            f"{own.cpu_seconds:.1f}",
            f"{own.cpu_seconds / builtin.cpu_seconds:.1f}",
            f"{own.peak_memory_mb:.0f}",
        )
        for name, builtin, own in pairs
    ]


if __name__ == "__main__":
    text = (
        "The user's modules are plain torch layers with the shapes and the first weights of the "
        "built-in networks. Both take the same number of steps on one core: 40, 15 and 400 for the "
        "three problems. Times are CPU seconds for the whole solve."
    )
    header = ("Problem", "Method", "Networks", "Built-in (s)", "Own (s)", "Ratio", "Own peak (MB)")
    found = [row for problem, case in CASES.items() for row in rows(problem, *case)]
    publish("own_networks", "A user's modules against the built-in ones", text, header, found)
