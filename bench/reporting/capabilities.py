"""Which method can do what, from the methods' own declarations."""

from collections.abc import Callable, Sequence

from ...methods.interface import Method, skip_reason
from ...problems.survey.observations import Task
from ...problems.survey.record import FEATURES
from .tables.formats import Row, Table

TASKS = {
    "3D": Task(3, "neumann"),
    "Readings of the potential alone": Task(2, "neumann", "potential"),
    "Bodies that are no box": Task(2, "neumann", is_box=False),
    **{
        text[0].upper() + text[1:]: Task(
            2, "neumann", features=frozenset([name]), is_experiment=True
        )
        for name, text in FEATURES.items()
    },
}


def capabilities(methods: Sequence[Method]) -> Table:
    """Each method is asked with its default options."""

    def row(label: str, holds: Callable[[Method], object]) -> Row:
        return Row([label, *("yes" if holds(method) else "no" for method in methods)])

    rows = [
        row(label, lambda m, task=task: not skip_reason(m, task)) for label, task in TASKS.items()
    ]
    rows += [
        row("Gives error bars", lambda method: method.gives_error_bars),
        row("Weighs down outliers itself", lambda method: method.resists_outliers),
    ]
    for task in (Task(2, "neumann"), Task(2, "dirichlet")):
        label = f"Asks for the boundary tensor on {task.boundary.title()} data"
        rows.append(row(label, lambda m, task=task: "boundary-tensor" in m.needs(task)))
    header = ("Capability", *(method.name for method in methods))
    return Table("capabilities", "Capabilities", "", header, rows)
