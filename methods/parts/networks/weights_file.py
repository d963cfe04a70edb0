"""Files of trained weights, which hold arrays and text but no pickle. See docs/formats.md."""

import io
import json
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import TypeAdapter
from torch import Tensor, nn

from ....problems.support.errors import InputError
from ....problems.support.storage import load_arrays, write_atomically
from ....problems.tensors import Array
from ...interface import Method, Reconstruction
from ...registry import find_method, method_names
from .building import Blueprint, by_role, torch_defaults
from .fields import Decoder, NetworkReconstruction
from .network_method import NetworkMethod

FORMAT = 1
FILE_NAME = "weights.npz"
PROBE_POINTS = 7
"""The file holds the fields at so many points, so that a wrong architecture cannot go unnoticed."""
RESULT_KEYS = ("method", "options", "stop_reason", "details", "converged", "aids")


def weights_content(result: Reconstruction) -> bytes:
    if not isinstance(result.model, nn.Module):
        raise InputError("this result has no weights to keep: its model is no torch module")
    arrays = {"format": np.array(FORMAT)}
    for name, values in result.model.state_dict().items():
        if isinstance(values, Tensor):
            arrays[f"model.{name}"] = values.detach().cpu().numpy()
    if isinstance(result, NetworkReconstruction):
        description = {key: getattr(result, key) for key in RESULT_KEYS}
        description["blueprint"] = asdict(result.blueprint)
        arrays["description"] = np.array(json.dumps(description))
        arrays |= {f"decoder.{key}": np.array(value) for key, value in vars(result.decoder).items()}
        decoder = result.decoder
        places = np.random.default_rng(0).uniform(0.1, 0.9, (PROBE_POINTS, len(decoder.origin)))
        arrays["probe.points"] = decoder.origin + decoder.length * places
        arrays |= _probed(result, arrays["probe.points"])
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, **arrays)
    return content.getvalue()


def _probed(result: Reconstruction, points: Array) -> dict[str, Array]:
    assert result.flux is not None
    return {"probe.tensor": result.tensor(points), "probe.flux": result.flux(points)}


def save_weights(result: Reconstruction, path: str | Path) -> Path:
    """Write the weights of ``result.model`` to a ``.npz`` file, as ``run --keep-weights`` does."""
    path = Path(path)
    if path.suffix != ".npz":
        raise InputError(f"{path}: the name of a file of weights ends in .npz")
    write_atomically(path, weights_content(result))
    return path


def _read(path: str | Path) -> dict[str, Array]:
    file = Path(path) / FILE_NAME if Path(path).is_dir() else Path(path)
    if not file.is_file():
        raise InputError(f"{file}: no such file. A run keeps its weights only with --keep-weights")
    try:
        arrays = load_arrays(file)
        version = int(arrays["format"])
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{file} is damaged, or is no file of weights") from error
    if version > FORMAT:
        raise InputError(
            f"{file} has format {version}, from a newer anisobench: upgrade to open it"
        )
    return arrays


def _state(arrays: dict[str, Array], path: str | Path) -> dict[str, Tensor]:
    named = {key.removeprefix("model."): a for key, a in arrays.items() if key.startswith("model.")}
    if not named or any(array.dtype.kind not in "biufc" for array in named.values()):
        raise InputError(f"{path} is damaged, or is no file of weights")
    return {name: torch.tensor(array) for name, array in named.items()}


def load_weights(path: str | Path) -> dict[str, Tensor]:
    """The ``state_dict`` of any method's model, from a file of weights or from a run's folder."""
    return _state(_read(path), path)


def load_reconstruction(
    path: str | Path, method: str | type[Method] | None = None
) -> Reconstruction:
    """The whole result of `MlsDnn`, `Pinn` or a subclass, from the same.

    ``method`` is the class or ``file.py:Name``. An installed method need not be named.
    """
    arrays = _read(path)
    state = _state(arrays, path)
    if "description" not in arrays:
        raise InputError(f"{path} does not come from MlsDnn or Pinn: read it with load_weights")
    try:
        description = json.loads(arrays["description"].item())
        stored = {key: description[key] for key in RESULT_KEYS}
        stored["options"] = dict(stored["options"]) | {"device": "cpu"}
        blueprint = TypeAdapter(Blueprint).validate_python(description["blueprint"])
        decoder = Decoder(
            **{entry.name: _plain(arrays[f"decoder.{entry.name}"]) for entry in fields(Decoder)}
        )
        points = arrays["probe.points"]
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path} is damaged: its description cannot be read") from error
    solver = _method_class(method, str(stored["method"]), path)(**stored["options"])
    unfit = f"{path} does not fit the networks of {solver.name}"
    try:
        with torch_defaults(blueprint):
            modules = solver._new_modules(blueprint, "cpu", np.random.default_rng(0))
        model = by_role(modules, solver._state_role)
        model.load_state_dict(state)
        result = NetworkReconstruction.of(model, decoder, blueprint=blueprint, **stored)
        agrees = all(
            _agree(probed, arrays[name]) for name, probed in _probed(result, points).items()
        )
    except (RuntimeError, LookupError, TypeError, ValueError, MemoryError) as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{unfit}: {cause}") from error
    if not agrees:
        raise InputError(
            f"{unfit}: they give other fields than the stored ones. The class may have changed, or "
            "its modules hold tensors that are neither parameters nor buffers"
        )
    return result


def _plain(array: Array) -> Any:
    return array if array.ndim else array.item()


def _agree(found: Array, stored: Array) -> bool:
    return bool(np.abs(found - stored).max() <= 1e-3 * np.abs(stored).max())


def _method_class(
    given: str | type[Method] | None, stored: str, path: str | Path
) -> type[NetworkMethod]:
    """A stored name is looked up among the installed methods only, so no file can name code."""
    if given is None and stored not in method_names():
        raise InputError(f"{path} comes from the method '{stored}': pass its class as well")
    reference = given or stored
    kind = find_method(reference)[0] if isinstance(reference, str) else reference
    if not (isinstance(kind, type) and issubclass(kind, NetworkMethod)):
        raise InputError(f"the method must be a subclass of MlsDnn or Pinn, not {reference!r}")
    return kind
