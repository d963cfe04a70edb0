"""The comparisons of the study, repeated on the shipped records of the track partial of ``v2``."""

from collections.abc import Sequence

from study_runs import Ratio, finished
from study_tables import section

from anisobench.bench.store.record import Record
from anisobench.problems import get_problem
from anisobench.problems.catalogue import held_out
from anisobench.problems.registry import split_parameters

PAIRS = (
    ("pinn-unaided", "mls-dnn"),
    ("pinn-unaided", "fem"),
    ("mls-dnn", "fem"),
    ("adjoint", "pinn-unaided"),
    ("mls-dnn-completed", "mls-dnn"),
    ("fem-p2-completed", "fem-p2"),
    ("mls-dnn-completed", "pinn-unaided"),
    ("fem-p2-completed", "pinn-unaided"),
    ("pinn-unaided", "pinn"),
    ("mls-dnn", "pinn"),
)
BANDS = ("smooth-band-2d", "fibres-band-3d")


def v2_section(records: Sequence[Record]) -> str:
    scores = {
        (record.identity.method, record.identity.problem, record.identity.noise): record.scores
        for record in finished(records)
        if record.track == "partial"
    }
    family = {case[1:]: split_parameters(case[1])[0] for case in scores}
    everywhere = set(family.values())
    dirichlet = {name for name in everywhere if get_problem(name).task.boundary == "dirichlet"}
    columns = {
        "Whole body": ("error", everywhere),
        "In the hole": ("error_unobserved", everywhere),
        "Outside it": ("error_observed", everywhere),
        "New families": ("error", set(held_out.FAMILIES)),
        "Dirichlet data": ("error", dirichlet),
        "Neumann data": ("error", everywhere - dirichlet),
        **{f"`{name}`": ("error", {name}) for name in BANDS},
        "Other Neumann data": ("error", everywhere - dirichlet - set(BANDS)),
    }

    def ratio(one: str, other: str, column: str, families: set[str]) -> Ratio:
        cases = [case for case in family if family[case] in families]
        values = [scores[one, *case][column] / scores[other, *case][column] for case in cases]
        return Ratio(values, [family[case] for case in cases])

    rows = [
        (f"`{one}`", f"`{other}`", *(ratio(one, other, *column) for column in columns.values()))
        for one, other in PAIRS
    ]
    text = (
        "One method's error over another's on the 48 cases of the track `partial` of `v2`, with "
        "intervals over its 13 families. All but two columns are for the whole body. The four "
        "new families were written after the methods had been frozen. In the two named "
        "families the readings lie along one side only. On the three families with Dirichlet data "
        "every method has the boundary tensor, so the two PINNs are the same there."
    )
    return section("On the test set", text, ("Method", "Over", *columns), rows)
