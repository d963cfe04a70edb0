"""The second stage: which method suits the data, and why."""

from collections.abc import Mapping
from copy import copy
from typing import Any

from ...problems.support.errors import InputError
from ...problems.survey.record import FEATURES
from ..interface import Method, skip_reason
from ..parts.aids import ShrinkageOptions
from ..parts.smoothing.density import roughness
from ..parts.smoothing.noise import noise_level
from ..registry import AUTOMATIC, get_method
from .checks.findings import listed
from .prepare import Screened

MESH_NOISE = 1e-3
"""With less noise than this, the mesh of ``adjoint`` errs more than the readings do."""
MANY_READINGS = 3_000_000
"""``adjoint`` needs about a kilobyte for each reading, and ``gp`` about a tenth of that."""


def suited_method(data: Screened) -> tuple[str, str]:
    """The name, and the reason as the end of a sentence."""
    if features := [text for name, text in FEATURES.items() if name in data.raw.task.features]:
        return "adjoint", f"the set-up has {listed(features)}"
    if data.raw.survey.exact_drives:
        return "adjoint", "the whole set-up is known, so the readings can be predicted"
    if not data.raw.survey.knows_sources:
        return "gp", "the source is not known everywhere, so nothing can be solved forward"
    if not data.is_dense:
        return "adjoint", "the readings are too few to smooth"
    if roughness(data.scaled) > 1:
        return "adjoint", "the readings have kinks or jumps, which polynomials would blur"
    if len(data.raw.measurements) > MANY_READINGS:
        return "gp", "the readings are smooth, and so many that adjoint would need gigabytes"
    if data.raw.dim == 2 and noise_level(data.scaled) > MESH_NOISE:
        return "adjoint", "the readings are dense and noisy, where it is the more accurate"
    exact = "nearly exact, so that a mesh would limit the accuracy"
    return "gp", f"the readings are dense, smooth and {exact if data.raw.dim == 2 else 'in 3D'}"


def choose(data: Screened, method: str | Method, options: Mapping[str, Any]) -> tuple[Method, str]:
    """The method, and the reason if it was chosen here. Raises if it cannot take these data."""
    why = ""
    if method == AUTOMATIC:
        method, why = suited_method(data)
        owners = [
            n
            for n in ("gp", "adjoint")
            if options.keys() <= get_method(n).Options.model_fields.keys()
        ]
        if owners and method not in owners:
            method = owners[0]
            why = "the options given are its own"
    solver = get_method(method, **options) if isinstance(method, str) else method
    if reason := skip_reason(solver, data.raw.task):
        raise InputError(
            f"{solver.name or type(solver).__name__} cannot solve these data: {reason}"
        )
    return _with_shrinkage(solver), why


def _with_shrinkage(method: Method) -> Method:
    """A user wants the best answer, and not the method's own. A stated choice is kept."""
    name = "shrink_to_homogeneous"
    options = getattr(method, "options", None)  # a plugin's own __init__ may have set none
    if not isinstance(options, ShrinkageOptions) or name in options.model_fields_set:
        return method
    shrinking = copy(method)
    shrinking.options = options.model_copy(update={name: True})
    return shrinking
