"""Seeded experiments: half of them sound, and half with an error in the set-up.

An even ``case`` is sound. An odd one has the same kind of body, but its readings come from physics,
or are written in a way, that its set-up does not state. The ``kind`` is a pumping test, a tank, a
profile on the ground, a thermal image or a plate in 3D.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from ..files.experiment.benchmark import experiment_problem
from ..geometry.box import product_grid
from ..geometry.shapes import circle
from ..simulation.experiment_problem import ExperimentProblem
from ..simulation.problem import Problem
from ..survey.observations import Observations, Privilege
from ..survey.readings import POTENTIAL, Readings
from ..tensors import Array, TensorField
from .experiments import scattered
from .fields import along, in_plane, random_waves

PUMPING_ERRORS = ("offset", "sign", "axis", "leakage", "axisymmetry", "3D")
VERTICES = 2500


@dataclass(frozen=True, kw_only=True)
class MisstatedProblem(ExperimentProblem):
    source: ExperimentProblem
    """What was really done."""
    written: Callable[[Array], Array] = np.asarray
    """From its readings to those in the user's file."""
    states_noise: bool = False
    """Whether the readings come with their true deviations."""

    @property
    def exact_readings(self) -> Array:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.written(self.source.exact_readings)

    def _noise_sizes(self) -> Array:
        """One instrument reads all, so the noise is relative to the typical swing."""
        exact = self.exact_readings
        return np.full(len(exact), 2 * np.median(np.abs(exact - np.median(exact))))

    def sample(
        self, noise: float = 0.0, seed: int = 0, privileges: Collection[Privilege] = ()
    ) -> Observations:
        data = super().sample(noise, seed, privileges)
        if not (self.states_noise and noise):
            return data
        readings = replace(data.measurements, deviation=noise * self._noise_sizes())
        return replace(data, measurements=readings)


def _error_of(case: int, errors: tuple[str, ...]) -> str | None:
    return errors[case // 2 % len(errors)] if case % 2 else None


def _described(body: str, error: str | None) -> str:
    return f"{body}; " + (f"error: {error}" if error else "sound")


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


def _pumping(case: int) -> Problem:
    rng = np.random.default_rng([20, case])
    error = _error_of(case, PUMPING_ERRORS)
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
    level = 0 if error == "3D" else rng.choice([0, 20])
    held = rng.permutation(["xmax", "xmin", "ymin"])
    wall = {"potential": int(level)}
    if rng.random() < 0.25:
        wall = {"transfer": typical / sides[0] * rng.uniform(3, 30), "ambient": int(level)}
    keys: dict[str, Any] = {
        "description": _described(field, error),
        "structure": str(structure),
        "uniform": field == "uniform" and bool(rng.random() < 0.5),
        "domain": {"lower": lower.tolist(), "upper": (lower + sides).tolist()},
        "condition": [{"on": str(side), **wall} for side in held[: rng.integers(1, 3)]],
        "excitation": [
            {"wells": [{"at": at, "rate": -5 * typical}]} for at in places[counts[0] :].tolist()
        ],
    }
    if rng.random() < 0.3 and error != "axis":  # a corner is cut off, beyond all sensors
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
    }.get(error or "", {})
    mirrored = sensors * [1, -1] + [0, sides[1]] if error == "axis" else sensors
    source = experiment_problem(
        keys | real, tensor, mirrored, vertices=VERTICES // (3 if error == "3D" else 1)
    )
    written = {"offset": lambda u: u + shift, "sign": lambda u: 2 * level - u}.get(
        error or "", lambda u: u
    )
    return MisstatedProblem(**vars(stated), source=source, written=written)


def _sharp_or_smooth(
    rng: np.random.Generator, lower: Array, sides: Array
) -> tuple[TensorField, str]:
    """An isotropic body with a contrast of at most 10, as tanks and surveys usually meet."""
    kind = rng.choice(["smooth", "layers", "lens"])
    waves = random_waves(rng, np.full(2, rng.uniform(0.3, 0.6)), 2.5)
    contrast = rng.uniform(2, 10) ** rng.choice([-1.0, 1.0])
    centre = rng.uniform(0.35, 0.65, 2)
    radius = rng.uniform(0.15, 0.25)
    depth = rng.uniform(0.55, 0.8)
    size = 10 ** rng.uniform(-2, 2)

    def tensor(points: Array) -> Array:
        at = ((points - lower) / sides).clip(0, 1)
        factors = {
            "smooth": lambda: np.exp(0.5 * waves(at)),
            "layers": lambda: contrast ** (1.0 * (at[:, 1] > depth)),
            "lens": lambda: contrast ** (1.0 * (np.linalg.norm(at - centre, axis=1) < radius)),
        }
        return size * factors[kind]()[:, None, None] * np.eye(2)

    return tensor, str(kind) + f" with a contrast of {contrast:.2g}" * (kind != "smooth")


def _four_electrodes(places: Array, quadruples: list[tuple[int, ...]]) -> tuple[Any, Readings]:
    """The excitations and the readings of a scheme of electrodes ``a b m n``."""
    pairs = list(dict.fromkeys(quadruple[:2] for quadruple in quadruples))
    excitations = [
        {"wells": [{"at": places[e].tolist(), "rate": rate} for e, rate in zip(pair, (1, -1))]}
        for pair in pairs
    ]
    k = np.array([pairs.index(quadruple[:2]) for quadruple in quadruples])
    m, n = np.array(quadruples)[:, 2:].T
    return excitations, Readings(places, m, k, np.full(len(m), POTENTIAL), n, 0.0 * m, np.nan * m)


def _tank(case: int) -> Problem:
    rng = np.random.default_rng([21, case])
    error = _error_of(case, ("channel gains", "one channel reversed"))
    count = 16
    radius = 10 ** rng.uniform(-1.5, 0)
    tensor, body = _sharp_or_smooth(rng, np.full(2, -radius), np.full(2, 2 * radius))
    places = circle((0, 0), radius, count).round(9)
    scheme = [(a, (a + 3) % count, m, (m + 1) % count) for a in range(count) for m in range(count)]
    excitations, readings = _four_electrodes(places, [q for q in scheme if len(set(q)) == 4])
    keys = {
        "description": _described(body, error),
        "structure": "isotropic",
        "domain": {"centre": [0, 0], "radius": radius},
        "excitation": excitations,
    }
    gains = np.ones(count)
    if error == "channel gains":
        gains += 0.1 * rng.standard_normal(count)
    elif error:
        gains[rng.integers(count)] = -1
    stated = experiment_problem(keys, tensor, readings, vertices=VERTICES)
    return MisstatedProblem(
        **vars(stated),
        source=stated,
        written=lambda u: gains[readings.sensor] * u,
        states_noise=True,
    )


def _profile(case: int) -> Problem:
    rng = np.random.default_rng([22, case])
    error = _error_of(case, ("electrodes swapped", "channel gains"))
    count = 14
    length = 10 ** rng.uniform(0.5, 2.5)
    lower = length * np.array([-0.15, -0.3])
    tensor, body = _sharp_or_smooth(rng, lower, length * np.array([1.3, 0.3]))
    places = np.column_stack([np.linspace(0, length, count), np.zeros(count)])
    wenner = [(a, a + 3 * s, a + s, a + 2 * s) for s in range(1, 5) for a in range(count - 3 * s)]
    dipoles = [
        (a, a + 1, m, m + 1) for a in range(count) for m in range(a + 2, min(a + 6, count - 1))
    ]
    keys: dict[str, Any] = {
        "description": _described(body, error),
        "structure": "isotropic",
        "domain": {"section": "profile", "ground": True},
    }

    def survey(electrodes: Array) -> ExperimentProblem:
        excitations, readings = _four_electrodes(electrodes, wenner + dipoles)
        whole = keys | {"excitation": excitations}
        return experiment_problem(whole, tensor, readings, vertices=VERTICES // 3)

    order = np.arange(count)
    if error == "electrodes swapped":
        first = rng.integers(3, count - 4)
        order[[first, first + 1]] = first + 1, first
    gains = 1 + 0.1 * (error == "channel gains") * rng.standard_normal(len(wenner + dipoles))
    return MisstatedProblem(
        **vars(survey(places)),
        source=survey(places[order]),
        written=lambda u: gains * u,
        states_noise=True,
    )


def _thermal(case: int) -> Problem:
    rng = np.random.default_rng([23, case])
    error = _error_of(case, ("k(T)", "cooled faces"))
    sides = rng.uniform(0.05, 0.3) * np.array([1, rng.uniform(0.6, 1)])
    is_uniform = bool(rng.random() < 0.5)
    varying, body = _sharp_or_smooth(rng, np.zeros(2), sides)
    typical = float(varying(sides[None] / 2)[0, 0, 0])
    tensor = (lambda at: typical * np.eye(2) + 0 * at[:, :, None]) if is_uniform else varying
    flux = 100 * typical / sides[0]
    keys = {
        "description": _described("uniform" if is_uniform else body, error),
        "structure": "isotropic",
        "uniform": is_uniform,
        "domain": {"lower": [0, 0], "upper": sides.tolist()},
        "excitation": [
            {"conditions": [{"on": hot, "flux": flux}, {"on": cold, "potential": 20}]}
            for hot, cold in (("xmin", "xmax"), ("ymin", "ymax"))
        ],
    }
    pixels = product_grid([(np.arange(n) + 0.5) / n for n in (20, 15)]) * sides
    stated = experiment_problem(keys, tensor, pixels, vertices=VERTICES)
    leakage = {
        "leakage": {"transfer": typical / sides[0] ** 2 * rng.uniform(0.3, 2), "ambient": 20}
    }
    is_cooled = error == "cooled faces"
    source = (
        experiment_problem(keys | leakage, tensor, pixels, vertices=VERTICES)
        if is_cooled
        else stated
    )
    growth = rng.uniform(0.1, 0.4)

    def warmed(transformed: Array) -> Array:
        """The inverse of Kirchhoff's transform, for a conductivity that is linear in u."""
        rate = growth / (transformed.max() - 20)
        return 20 + (np.sqrt(1 + 2 * rate * (transformed - 20)) - 1) / rate

    written = warmed if error == "k(T)" else np.asarray
    return MisstatedProblem(**vars(stated), source=source, written=written)


def _plate(case: int) -> Problem:
    rng = np.random.default_rng([24, case])
    error = _error_of(case, ("film coefficient",))
    sides = np.array([0.3, 0.2, rng.uniform(0.004, 0.015)])
    diagonal = np.diag(rng.uniform([5, 5, 0.5], [30, 30, 2]))
    heaters = (sides[:2] * rng.uniform([[0.2, 0.3], [0.6, 0.3]], [[0.4, 0.7], [0.8, 0.7]])).round(3)
    spots = np.vstack([heaters, scattered(rng, 10, sides[:2], 0.15)])
    sensors = np.array([[*spot, height] for spot in spots for height in (0, sides[2])])

    def plate(transfer: float) -> ExperimentProblem:
        keys = {
            "description": _described("uniform", error),
            "structure": "diagonal",
            "uniform": True,
            "domain": {"lower": [0, 0, 0], "upper": sides.tolist()},
            "condition": [
                {"on": on, "transfer": transfer, "ambient": 20} for on in ("zmin", "zmax")
            ],
            "excitation": [
                {"conditions": [{"on": {"centre": [*at, sides[2]], "radius": 0.015}, "current": 3}]}
                for at in heaters.tolist()
            ],
        }
        return experiment_problem(
            keys, lambda at: diagonal + 0 * at[:, :, None], sensors, vertices=VERTICES
        )

    source = plate(10 * rng.uniform(1.3, 2) if error else 10)
    return MisstatedProblem(**vars(plate(10)), source=source, states_noise=True)


def trust(
    case: Annotated[int, Field(ge=0)] = 0,
    kind: Literal["pumping", "tank", "profile", "thermal", "plate"] = "pumping",
) -> Problem:
    makers = {
        "pumping": _pumping,
        "tank": _tank,
        "profile": _profile,
        "thermal": _thermal,
        "plate": _plate,
    }
    return makers[kind](case)


FAMILIES: dict[str, Callable[..., Problem]] = {"trust": trust}
