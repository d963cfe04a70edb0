"""Seeded pumping tests: half of them sound, and half with a slip in the set-up.

An even ``case`` is sound. An odd one has the same kind of body, but its readings come from physics,
or are written in a way, that its set-up does not state.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from ..files.experiment.benchmark import experiment_problem
from ..simulation.experiment_problem import ExperimentProblem
from ..simulation.problem import Problem
from ..tensors import Array, TensorField
from .experiments import scattered
from .fields import along, in_plane, random_waves

SLIPS = ("offset", "sign", "axis", "leakage", "axisymmetry", "3D")
VERTICES = 2500


@dataclass(frozen=True, kw_only=True)
class Trusted(ExperimentProblem):
    source: ExperimentProblem
    """What was really done."""
    written: Callable[[Array], Array]

    @property
    def exact_readings(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.written(self.source.exact_readings)

    def _noise_sizes(self) -> Array:
        """One instrument reads all, so the noise is relative to the typical swing."""
        exact = self.exact_readings
        return np.full(len(exact), 2 * np.median(np.abs(exact - np.median(exact))))


def slip_of(case: int) -> str | None:
    return SLIPS[case // 2 % len(SLIPS)] if case % 2 else None


def _field(
    rng: np.random.Generator, lower: Array, sides: Array, structure: str
) -> tuple[TensorField, str]:
    kind = rng.choice(["uniform", "smooth", "layers", "lens"])
    size = 10 ** rng.uniform(-5, 2)
    waves = random_waves(rng, np.full(2, rng.uniform(0.25, 0.6)), 2.5)
    contrast = 10 ** (4 * rng.random() ** 2 * rng.choice([-1, 1]))
    levels = np.sort(rng.uniform(0.2, 0.8, 2))
    normal = in_plane(np.pi / 2 + rng.uniform(-0.3, 0.3, 1))[0]
    centre = rng.uniform(0.3, 0.7, 2)
    radius = rng.uniform(0.12, 0.25)
    spread = rng.uniform(0.2, 1)
    shape = along(
        in_plane(rng.uniform(0, np.pi, 1)), 1 if structure == "isotropic" else rng.uniform(1, 8)
    )

    def tensor(points: Array) -> Array:
        at = ((points - lower) / sides).clip(0, 1)
        height = (at - 0.5) @ normal + 0.5
        factors = {
            "uniform": lambda: np.ones(len(at)),
            "smooth": lambda: np.exp(spread * waves(at)),
            "layers": lambda: (
                contrast ** (1.0 * (np.abs(height - levels.mean()) < np.ptp(levels) / 2 + 0.08))
            ),
            "lens": lambda: contrast ** (1.0 * (np.linalg.norm(at - centre, axis=1) < radius)),
        }
        return size * factors[kind]()[:, None, None] * shape

    return tensor, kind + f" with a contrast of {contrast:.2g}" * (kind in ("layers", "lens"))


def trust(case: Annotated[int, Field(ge=0)] = 0) -> Problem:
    rng = np.random.default_rng([20, case])
    slip = slip_of(case)
    sides = 10 ** rng.uniform(-1, 3) * np.array([1, 1 / rng.uniform(1, 3)])
    lower = sides * [rng.uniform(0.05, 0.5), 0]
    structure = rng.choice(["isotropic", "isotropic", "full"])
    tensor, field = _field(rng, lower, sides, structure)
    typical = float(np.median(np.linalg.det(tensor(lower + sides * rng.random((99, 2))))) ** 0.5)
    counts = rng.integers([15, 4], [70, 9])
    places = (
        lower
        + sides * scattered(rng, int(counts.sum()), np.ones(2), 0.06)[rng.permutation(counts.sum())]
    )
    level = 0 if slip == "3D" else rng.choice([0, 20])
    held = rng.permutation(["xmax", "xmin", "ymin"])
    wall = {"potential": int(level)}
    if rng.random() < 0.25:
        wall = {"transfer": typical / sides[0] * rng.uniform(3, 30), "ambient": int(level)}
    keys: dict[str, Any] = {
        "description": f"{field}; " + (f"slip: {slip}" if slip else "sound"),
        "structure": str(structure),
        "uniform": field == "uniform" and bool(rng.random() < 0.5),
        "domain": {"lower": lower.tolist(), "upper": (lower + sides).tolist()},
        "condition": [{"on": str(side), **wall} for side in held[: rng.integers(1, 3)]],
        "excitation": [
            {"wells": [{"at": at, "rate": -5 * typical}]} for at in places[counts[0] :].tolist()
        ],
    }
    if rng.random() < 0.3 and slip != "axis":  # a corner is cut off, beyond all sensors
        corner = lower + sides * np.array([[0, 0], [1, 0], [1, 1], [0.1, 1], [0, 0.9]])
        keys["domain"] = {"polygon": corner.tolist()}
    sensors = places[: counts[0]]
    shift = rng.choice([273.15, rng.uniform(0.5, 5)])
    stated = experiment_problem(keys, tensor, sensors, vertices=VERTICES)
    real = {
        "leakage": {
            "leakage": {
                "transfer": typical * (rng.uniform(1, 4) / sides[0]) ** 2,
                "ambient": int(level),
            }
        },
        "axisymmetry": {"domain": keys["domain"] | {"section": "axisymmetric"}},
        "3D": {"domain": keys["domain"] | {"section": "profile"}},
    }.get(slip or "", {})
    mirrored = sensors * [1, -1] + [0, sides[1]] if slip == "axis" else sensors
    source = experiment_problem(
        keys | real, tensor, mirrored, vertices=VERTICES // (3 if slip == "3D" else 1)
    )
    written = {"offset": lambda u: u + shift, "sign": lambda u: 2 * level - u}.get(
        slip or "", lambda u: u
    )
    return Trusted(**vars(stated), source=source, written=written)


FAMILIES: dict[str, Callable[..., Problem]] = {"trust": trust}
