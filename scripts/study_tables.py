"""The tables of the study."""

from collections import Counter
from collections.abc import Sequence

from study_runs import (
    GAUSSIAN,
    METHODS,
    NOISE_LEVELS,
    REGIONS,
    STRUCTURED,
    SWEEPS,
    TIMED,
    Condition,
    Runs,
)

from anisobench.bench.reporting.resampling import geometric_mean
from anisobench.bench.store.record import Record

PAIRS = (
    ("pinn-unaided", "mls-dnn"),
    ("pinn-unaided", "fem"),
    ("mls-dnn", "fem"),
    ("mls-dnn-completed", "pinn-unaided"),
)
LOSSES = {
    "Mixed least squares": ("mls-dnn", "mls-basis", "fem-p2"),
    "The same, completed": ("mls-dnn-completed", "mls-completed-basis", "fem-p2-completed"),
    "Strong residual": ("pinn-unaided", "pinn-basis", None),
    "Weak residual": (None, "gp", None),
    "Output least squares": ("hybrid", None, "adjoint"),
}
"""For each loss, the method whose tensor is a network, a series, and a finite element function."""
CONTRASTS = {
    "The representation changes": (
        ("mls-basis", "mls-dnn"),
        ("mls-completed-basis", "mls-dnn-completed"),
        ("pinn-basis", "pinn-unaided"),
        ("adjoint", "hybrid"),
    ),
    "The loss changes": (
        ("mls-dnn-completed", "mls-dnn"),
        ("mls-completed-basis", "mls-basis"),
        ("fem-p2-completed", "fem-p2"),
        ("pinn-unaided", "mls-dnn"),
        ("pinn-basis", "mls-basis"),
        ("hybrid", "pinn-unaided"),
    ),
    "Both change": (
        ("adjoint", "pinn-basis"),
        ("mls-completed-basis", "pinn-unaided"),
        ("fem-p2-completed", "pinn-unaided"),
    ),
}
CLAIMS = {
    "The FEM is unstable": (("fem-paper-penalty", "mls-dnn"), ("fem", "mls-dnn")),
    "The PINN fails without the boundary tensor": (("pinn-unaided", "pinn"),),
    "MLS-DNN is level with the PINN that has it": (
        ("mls-dnn", "pinn"),
        ("mls-dnn-completed", "pinn"),
    ),
}
TWO = Condition(excitations=2)
MOMENTS = (3, 6, 12)
"""CPU seconds. By the second of them `fem` has ended on every case."""


def section(title: str, text: str, header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    table = (header, ["---"] * len(header), *rows)
    lines = ["| " + " | ".join(map(str, cells)) + " |" for cells in table]
    return "\n\n".join([f"## {title}", text, "\n".join(lines)])


def error_cells(records: Sequence[Record]) -> list[str]:
    """The errors of these runs on one case, and then that of the best constant."""
    errors = [*(record.scores["error"] for record in records), records[0].scores["error_constant"]]
    return [f"{error:#.2g}" for error in errors]


def by_region(runs: Runs, pair: tuple[str, str], conditions: Sequence[Condition]) -> list[object]:
    """The two methods, and then the ratio of their errors in each region."""
    return [*pair, *(runs.ratio(*pair, conditions, column) for column in REGIONS)]


def conditions() -> list[tuple[str, Condition]]:
    return [
        (f"{sweep.quantity}: {value}", condition)
        for sweep in SWEEPS
        for value, condition in sweep.conditions.items()
    ]


def over_oracle(runs: Runs, column: str) -> str:
    rows = []
    for label, condition in conditions():
        errors = [runs.of("oracle", family, condition).scores[column] for family in GAUSSIAN]
        ratios = [runs.ratio(method, "oracle", [condition], column) for method in METHODS]
        rows.append([label, f"{geometric_mean(errors):.3f}", *ratios])
    text = "Each method's error there, over the oracle's."
    return section(REGIONS[column], text, ["Condition", "Oracle's error", *METHODS], rows)


def pairs(runs: Runs) -> str:
    rows = [
        [label, *(runs.ratio(*pair, [condition]) for pair in PAIRS)]
        for label, condition in conditions()
    ]
    header = ["Condition", *(" over ".join(pair) for pair in PAIRS)]
    return section("Pairs", "One method's error in the whole body, over another's.", header, rows)


def seconds(runs: Runs) -> str:
    rows = []
    for method in (*METHODS, "oracle"):
        spent = [runs.of(method, family, TIMED).cpu_seconds or 0 for family in GAUSSIAN]
        ratios = [runs.over_oracle_after(method, seconds) for seconds in MOMENTS]
        rows.append([method, f"{geometric_mean(spent):.0f}", f"{max(spent):.0f}", *ratios])
    text = (
        f"At {TIMED.noise:.0%} noise, on one core of a shared host whose other core was busy. The "
        "last columns hold the error of the latest iterate, over the oracle's final one."
    )
    header = ["Method", "Geometric mean", "Longest", *(f"After {s} s" for s in MOMENTS)]
    return section("CPU seconds", text, header, rows)


def errors_by_family(
    runs: Runs,
    title: str,
    text: str,
    families: Sequence[str],
    methods: Sequence[str],
    condition: Condition,
) -> str:
    rows = []
    for family in families:
        records = [runs.of(method, family, condition) for method in methods]
        rows.append([family, *error_cells(records)])
    return section(title, text, ["Family", *methods, "Best constant"], rows)


def structured(runs: Runs) -> str:
    text = "The relative L2 error at 1% noise. The last three families have no oracle."
    methods = (*METHODS, "fem-paper-penalty")
    return errors_by_family(runs, "By family", text, GAUSSIAN + STRUCTURED, methods, Condition())


def two_excitations(runs: Runs) -> str:
    pairs = (
        ("mls-dnn-wide", "mls-dnn"),
        ("pinn-unaided-wide", "pinn-unaided"),
        ("pinn-unaided", "pinn"),
    )
    rows = [by_region(runs, pair, [TWO]) for pair in pairs]
    text = "One method's error over another's, at 1% noise. The defaults are small networks here."
    return section("With two excitations", text, ["Method", "Over", *REGIONS.values()], rows)


def two_excitations_by_family(runs: Runs) -> str:
    methods = ("mls-dnn", "mls-dnn-wide", "fem", "pinn-unaided", "pinn-unaided-wide", "pinn")
    text = "The relative L2 error at 1% noise."
    return errors_by_family(runs, "With two excitations, by family", text, GAUSSIAN, methods, TWO)


def in_3d(runs: Runs) -> str:
    families = ("smooth-box-3d", "fibres-band-3d")
    methods = ("mls-dnn", "fem", "pinn-unaided", "pinn", "adjoint")
    text = "The relative L2 error at 3% noise, with eight excitations."
    return errors_by_family(runs, "In 3D", text, families, methods, Condition(noise=0.03))


def equal_networks(runs: Runs) -> str:
    pairs = (("pinn-unaided", "mls-dnn"), ("pinn-unaided-wide", "mls-dnn-wide"))
    large = [Condition(missing=0.6)]
    rows = [by_region(runs, pair, large) for pair in pairs]
    text = (
        "One method's error over another's, with 60% of the body unobserved. By default a rule "
        "chooses small or wide networks for each method apart. In the second row both are wide."
    )
    return section("With equal networks", text, ["Method", "Over", *REGIONS.values()], rows)


def interaction(runs: Runs) -> str:
    fixed = runs.ratio("adjoint", "pinn-basis", NOISE_LEVELS)
    network = runs.ratio("hybrid", "pinn-unaided", NOISE_LEVELS)
    text = "The error of output least squares over the PINN's, at 1% and 10% noise."
    header = ["A fixed basis", "A network", "The first over the second"]
    title = "Whether the representation picks the method"
    return section(title, text, header, [[fixed, network, fixed / network]])


def losses(runs: Runs) -> str:
    rows = [
        [loss, *(f"{m}: {runs.ratio(m, 'oracle', NOISE_LEVELS)}" if m else "" for m in methods)]
        for loss, methods in LOSSES.items()
    ]
    text = "The error over the oracle's, at 1% and 10% noise, by what represents the tensor."
    header = ["Loss", "A network", "A fixed series", "Finite elements"]
    return section("Loss and representation", text, header, rows)


def contrasts(runs: Runs, title: str, groups: dict[str, Sequence[tuple[str, str]]]) -> str:
    rows = [
        [group, *by_region(runs, pair, NOISE_LEVELS)]
        for group, members in groups.items()
        for pair in members
    ]
    text = "One method's error over another's, at 1% and 10% noise."
    return section(title, text, ["", "Method", "Over", *REGIONS.values()], rows)


def recipe(runs: Runs) -> str:
    record = runs.of("pinn-paper-unaided", "neumann-2d-partial", Condition(noise=0.1))
    errors = [f"{record.scores[column]:#.2g}" for column in (*REGIONS, "error_constant")]
    text = (
        "The relative L2 error of the paper's recipe for the PINN on `neumann-2d-partial` at 10% "
        "noise. [The report of the suite `paper`](../paper/report.md#errors) has the same run with "
        "that tensor, and the run of MLS-DNN."
    )
    title = "The paper's PINN without the boundary tensor"
    return section(title, text, [*REGIONS.values(), "Best constant"], [errors])


def provenance(title: str, all_records: Sequence[Record]) -> str:
    rows = []
    for method in dict.fromkeys(record.identity.base_method for record in all_records):
        records = [record for record in all_records if record.identity.base_method == method]
        versions = sorted({str(record.version) for record in records})
        unconverged = sum(record.converged is False for record in records)
        warned = sum("warning" in record.details for record in records)
        rows.append([method, ", ".join(versions), len(records), unconverged, warned])
    origins = Counter(f"{r.commit[:7]} ({r.hardware['processor']})" for r in all_records)
    text = ", ".join(f"{count} at {origin}" for origin, count in origins.items())
    header = ["Method", "Version", "Runs", "Not converged", "With a warning"]
    return section(title, f"By commit, the runs number {text}. None failed.", header, rows)


def study_sections(runs: Runs) -> list[str]:
    head = (
        "# When each method wins: the tables\n\nWritten by `python scripts/study.py`. "
        "[The manual](../../docs/which-method-wins.md) describes the cases and reads the results. "
        "A ratio is the geometric mean over the four Gaussian families, at instance 1000 and one "
        "seed. Its brackets hold a 95% jackknife interval over those families, which is not "
        "corrected for the number of ratios. Some defaults were tuned on these cases."
    )
    return [
        head,
        *(over_oracle(runs, column) for column in REGIONS),
        pairs(runs),
        seconds(runs),
        structured(runs),
        in_3d(runs),
        equal_networks(runs),
        two_excitations(runs),
        two_excitations_by_family(runs),
        losses(runs),
        interaction(runs),
        contrasts(runs, "Changing the loss or the representation", CONTRASTS),
        contrasts(runs, "The paper's claims", CLAIMS),
        recipe(runs),
        provenance("The runs of the study", runs.records),
    ]
