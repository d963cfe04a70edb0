"""The twelve examples of Cen, Jin, Li and Zhou, section 4, in their order."""

from ..geometry.box import Box
from ..simulation.excitations import Boundary, FormulaTensor, Manufactured
from ..simulation.problem import Problem
from ..simulation.simulated import Simulated

_X = "(x + x^3/3)"
_Y = "(y + y^3/3)"
_Z = "(z + z^3/3)"
_POTENTIALS = {
    2: (f"{_X} + {_Y}", f"{_X} - {_Y}", f"-{_X} - {_Y}", f"-{_X} + {_Y}"),
    3: (
        f"{_X} + {_Y} + {_Z}",
        f"{_X} - {_Y} + {_Z}",
        f"{_X} + {_Y} - {_Z}",
        f"-{_X} + {_Y} + {_Z}",
        f"-{_X} - {_Y} + {_Z}",
        f"-{_X} + {_Y} - {_Z}",
    ),
}
_SAMPLES = {"2d-poly": (10_000, 1_000), "3d-waves": (20_000, 4_800), "3d-partial": (24_000, 6_000)}
_DESCRIPTIONS = {
    "poly": "polynomial entries",
    "waves": "oscillating entries",
    "partial": "oscillating entries, nothing measured in the centre",
    "bumps": "two steep bumps on the identity",
}

_POLY = ("2 + x^2 + y^2", "1 + (x - 1/2)*(y - 1/2)", "2 + (x - 1/2)^2 + (y - 1/2)^2")
_WAVES = ("2 + sin(4*pi*y)/2", "1 + sin(2*pi*y)^2/2")
_WAVE_X, _WAVE_Y, _WAVE_Z = (f"1 + sin(4*pi*{axis})/2" for axis in "xyz")
_WAVES_3D = ("3", _WAVE_Z, _WAVE_Y, "2", _WAVE_X, "2 + sin(2*pi*x)*sin(2*pi*y)/2")


def _bump(exponent: str) -> str:
    return f"1 + 0.3/(1 + exp({exponent}))"


_TENSORS: dict[Boundary, dict[str, tuple[str, ...]]] = {
    "neumann": {
        "2d-poly": _POLY,
        "2d-waves": (*_WAVES, "2"),
        "2d-partial": (*_WAVES, "2"),
        "2d-bumps": (
            _bump("600*((x - 0.75)^2 + (y - 0.75)^2 - 0.0225)"),
            "0",
            _bump("600*((x - 0.25)^2 + (y - 0.25)^2 - 0.0225)"),
        ),
        "3d-waves": _WAVES_3D,
        "3d-partial": ("2 + y^2", "1/2 + z^2", _WAVE_Y, "2 + x^2", _WAVE_X, "2 + x^2 + y^2"),
    },
    "dirichlet": {
        "2d-poly": _POLY,
        "2d-waves": (*_WAVES, "2 + x^2"),
        "2d-partial": (*_WAVES, "2 + x^2"),
        "2d-bumps": (
            _bump("400*((x - 0.75)^2 + (y - 0.75)^2 - 0.0225)"),
            "0",
            _bump("250*(4*(x - 0.25)^2 + (y - 0.35)^2 - 0.04)"),
        ),
        "3d-waves": _WAVES_3D,
        "3d-partial": ("2 + y^2", "1", _WAVE_Y, "2 + x^2", _WAVE_X, "2 + sin(pi*x)*sin(pi*y)/2"),
    },
}


def _example(boundary: Boundary, kind: str) -> Problem:
    tensor = FormulaTensor(_TENSORS[boundary][kind])
    domain = Box.unit(tensor.dim)
    if (boundary, kind) == ("neumann", "2d-bumps"):
        fluxes = ("x - 0.5", "y - 0.5", "cos(pi*x)", "cos(pi*y)")
        excitations = Simulated(domain, tensor, boundary, sources=("0",) * 4, values=fluxes)
    else:
        excitations = Manufactured(tensor, _POTENTIALS[tensor.dim], boundary)
    return Problem(
        f"{boundary}-{kind}",
        domain,
        tensor,
        excitations,
        *_SAMPLES.get(kind, (15_000, 4_000)),
        hole=domain.shrunk(0.6) if kind.endswith("partial") else None,
        description=_DESCRIPTIONS[kind[3:]],
    )


EXAMPLES = {
    f"{boundary}-{kind}": _example(boundary, kind)
    for boundary, kinds in _TENSORS.items()
    for kind in kinds
}
