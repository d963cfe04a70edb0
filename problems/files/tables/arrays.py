"""Tables in npz and MATLAB files. Nothing is ever unpickled, and only columns in use are loaded."""

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ...support.errors import InputError, missing_extra
from ...support.text import require_file
from ...tensors import Array
from .columns import MAX_BYTES, Naming, Sheet, require_size, require_unpacked_size


def sheet_from_arrays(path: Path, arrays: dict[str, Any], naming: Naming) -> Sheet:
    """Row and column vectors, or grids of one shape as ``meshgrid`` makes them.

    An array may be given as a function that loads it.
    """
    for name, array in list(arrays.items()):
        if getattr(getattr(array, "dtype", None), "names", None):
            arrays |= {field: array[field] for field in arrays.pop(name).dtype.names}
    names = list(arrays)
    places, ignored = naming.interpret(path, names)
    columns: dict[str, Any] = {}
    for name, place in places.items():
        values = arrays[names[place]]
        values = np.squeeze(values() if callable(values) else values)  # pyright: ignore[reportCallIssue, reportArgumentType]
        if values.dtype.kind not in "fiub":
            raise InputError(f"{path}, variable {name}: holds {values.dtype}, not real numbers")
        columns[name] = values
    shape = columns["x"].shape
    require_size(path, columns["x"].size, len(columns))
    for name, values in columns.items():
        if values.shape != shape or not values.size:
            raise InputError(
                f"{path}, variable {name}: its shape is {values.shape}, but that of x is {shape}"
            )
    flat = {name: values.astype(float).ravel() for name, values in columns.items()}
    sheet = Sheet(
        str(path), flat, np.arange(1, len(flat["x"]) + 1), ignored, names={**naming.found}
    )
    for name, values in flat.items():
        sheet.refuse(np.isinf(values), name, "the value is not finite")
    return sheet


def read_npz(path: Path, naming: Naming) -> Sheet:
    require_unpacked_size(path)
    arrays: dict[str, Any] = {}
    with np.load(path, allow_pickle=False) as archive:
        for name in archive.files:
            try:
                arrays[name] = archive[name]
            except ValueError:  # pickled objects, which matter only under a known name
                arrays[name] = np.array([None])
    return sheet_from_arrays(path, arrays, naming)


def named_arrays(path: Path, names: Mapping[str, str | None]) -> dict[str, Array]:
    """By key of ``[readings]``. A name that the file lacks finds the only one that starts so."""
    require_file(path, MAX_BYTES)
    with path.open("rb") as file:
        start = file.read(516)
    try:
        with ExitStack() as stack:
            if start.startswith(b"PK"):
                require_unpacked_size(path)
                variables: Any = stack.enter_context(np.load(path, allow_pickle=False))
            elif b"\x89HDF" in (start[:4], start[512:]):
                variables = stack.enter_context(hdf5_variables(path))
            else:
                variables = _v5_variables(path)
            return {k: _named(path, variables, k, name) for k, name in names.items() if name}
    except InputError:
        raise
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise InputError(f"{path}: it is damaged, or no MATLAB or NumPy file ({error})") from error


def _named(path: Path, variables: Any, key: str, name: str) -> Array:
    alike = (
        [name]
        if name in variables
        else [variable for variable in variables if variable.startswith(name)]
    )
    if len(alike) != 1:
        listed = ", ".join(list(variables)[:40])
        raise InputError(f"readings.{key}: {path} has no variable '{name}'. It has {listed}")
    values = variables[alike[0]]
    values = np.squeeze(values() if callable(values) else values)  # pyright: ignore[reportCallIssue, reportArgumentType]
    if values.dtype.kind not in "fiub" or np.isinf(values).any():
        raise InputError(f"{path}, variable {alike[0]}: it must hold finite real numbers")
    return values.astype(float)


def _unwrapped(path: Path, variables: dict[str, Any], naming: Naming) -> dict[str, Any]:
    """MATLAB users often keep their columns in one struct."""
    structs = [v for v in variables.values() if isinstance(v, dict) and naming.score(list(v))]
    if naming.score(list(variables)) >= max([1, *(naming.score(list(v)) for v in structs)]):
        return variables
    if len(structs) != 1:
        raise InputError(
            f"{path}: expected vectors named x, y, ..., or one struct of them. Save a MATLAB "
            "table T as table2struct(T, 'ToScalar', true)"
        )
    return structs[0]


def read_mat(path: Path, naming: Naming) -> Sheet:
    with path.open("rb") as file:
        start = file.read(516)
    if start.startswith(b"# Created by Octave"):
        raise InputError(f"{path}: this is Octave's text format. Write the file with save -v7")
    if b"\x89HDF" not in (start[:4], start[512:]):
        return sheet_from_arrays(path, _unwrapped(path, _v5_variables(path), naming), naming)
    with hdf5_variables(path) as variables:
        return sheet_from_arrays(path, _unwrapped(path, variables, naming), naming)


@contextmanager
def hdf5_variables(path: Path) -> Iterator[dict[str, Any]]:
    """A function that loads each array, with its axes reversed as MATLAB means them."""
    try:
        import h5py
    except ImportError:
        raise missing_extra("reading MATLAB v7.3", "h5py", "files") from None
    with h5py.File(path, "r") as file:
        yield _hdf5_variables(path, file)


def _v5_variables(path: Path) -> dict[str, Any]:
    """Each variable is looked at alone, as SciPy cannot list a file with MATLAB's own classes."""
    from scipy.io import matlab

    def load(source: Any, name: str, shape: tuple[int, ...]) -> Any:
        require_size(path, 1, math.prod(map(int, shape)))
        value = matlab.loadmat(source, variable_names=[name], simplify_cells=True)[name]
        return value.toarray() if hasattr(value, "toarray") else value

    with path.open("rb") as file:
        is_v4 = matlab.matfile_version(file)[0] == 0
        parts: Any = [("", path)] if is_v4 else matlab.varmats_from_mat(file)
    if parts and not is_v4:
        last = parts[-1][1].getvalue()  # the file's header, the variable's tag, and its content
        if len(last) < 136 + int.from_bytes(
            last[132:136], "little" if last[126:128] == b"IM" else "big"
        ):
            raise EOFError("it ends within a variable")
    variables: dict[str, Any] = {}
    for label, source in parts:
        try:
            listed = matlab.whosmat(source)
        except TypeError:  # a string, table or datetime
            variables[label] = np.array(["an object"])
            continue
        for name, shape, kind in (entry for entry in listed if entry[0][:2] not in ("", "__")):
            loader = partial(load, source, name, shape)
            variables[name] = loader() if kind == "struct" else loader
    return variables


def _hdf5_variables(path: Path, group: Any, nested: bool = False) -> dict[str, Any]:
    import h5py

    def load(item: Any) -> Any:
        require_size(path, 1, item.size)
        kind = item.attrs.get("MATLAB_class")
        is_text = kind in (b"char", "char") or "MATLAB_object_decode" in item.attrs
        elsewhere = item.external or item.is_virtual
        return np.array(["text"]) if is_text or elsewhere else np.transpose(item[()])

    found: dict[str, Any] = {}
    for name in group:
        if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
            continue
        if isinstance(item := group[name], h5py.Dataset):
            found[name] = partial(load, item)
        elif not nested:
            found[name] = _hdf5_variables(path, item, nested=True)
    return found
