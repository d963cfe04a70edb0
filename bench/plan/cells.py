"""Methods that have no file, such as those of a notebook's cell.

Workers are processes of their own, and find a method through a file. So such a method is pickled
by value into a small module in the cache, which then stands in for it. The pickle is that module's
docstring, because equal methods have unequal pickles and a fingerprint passes over docstrings. The
module also names the method's imports without running them, so that the fingerprint follows them.
"""

import base64
import inspect
import json
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import cloudpickle

from ...methods.interface import Context, Method, Reconstruction
from ...problems.support.errors import InputError
from ...problems.support.storage import cache_folder, write_atomically
from ...problems.survey.observations import Observations
from .cell_digest import cell_digest

STAND_IN = '''"""{payload}"""

from anisobench.bench.plan.cells import restored

if False:  # the fingerprint follows these imports
    import {modules}

{name} = restored("{digest}", __doc__)
'''
_live: dict[str, Any] = {}
"""By digest. Unpickling a class where it was defined would cut it off from its notebook."""


def cell_reference(method: type[Method] | Callable[..., Any]) -> str:
    """Write the module that stands in for a class or a function, and return ``file.py:Name``."""
    name = getattr(method, "__name__", "")
    name = name if name.isidentifier() else "function"
    if not isinstance(method, type):
        _takes_context(method, name)
    try:
        digest, modules = cell_digest(method)
        pickled = base64.b64encode(cloudpickle.dumps(method)).decode()
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} cannot be sent to a worker, since it uses an object that cannot be pickled "
            f"({error}). Make that object inside the method, or put the method in a .py file"
        ) from None
    folders = [str(Path(entry).resolve()) for entry in sys.path]
    payload = base64.b64encode(json.dumps([name, folders]).encode()).decode()
    imports = ", ".join(sorted({"numpy", *modules}))
    text = STAND_IN.format(
        payload=f"{payload} {pickled}", modules=imports, name=name, digest=digest
    )
    file = cache_folder() / f"cell-{digest}" / "cell.py"
    file.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(file, text)
    _live[digest] = method
    return f"{file}:{name}"


def restored(digest: str, payload: str) -> type[Method]:
    """The method that `cell_reference` wrote, as a class."""
    description, pickled = map(base64.b64decode, payload.split())
    name, folders = json.loads(description)
    method = _live.get(digest)
    if method is None:
        sys.path += [folder for folder in folders if folder not in sys.path]
        method = pickle.loads(pickled)
    return method if isinstance(method, type) else _class_of(method, name)


def _takes_context(function: Callable[..., Any], name: str) -> bool:
    """Whether it takes ``(data, context)``. It raises unless that or ``(data)`` will do."""
    signature = inspect.signature(function)
    takes_context = "context" in list(signature.parameters)[1:2]
    with suppress(TypeError):
        signature.bind(*["data", "context"][: 1 + takes_context])
        return takes_context
    raise InputError(f"the function {name} must take (data) or (data, context)")


def _class_of(function: Callable[..., Any], name: str) -> type[Method]:
    takes_context = _takes_context(function, name)

    def solve(self: Method, data: Observations, context: Context) -> Any:
        result = function(data, context) if takes_context else function(data)
        return Reconstruction(result) if callable(result) else result  # pyright: ignore

    members = {"name": name, "solve": solve, "__module__": "__main__", "__doc__": function.__doc__}
    return type(name, (Method,), members)
