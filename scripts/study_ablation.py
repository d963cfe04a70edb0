"""The tables of the ablation."""

from collections.abc import Sequence

from study_runs import GAUSSIAN, NOISE_LEVELS, Ablation
from study_tables import error_cells, provenance, section

AUGMENTED = ("mls-dnn", "pinn-unaided", "fem")
AIDS = (
    *("presmoothing", "merging", "rescaling", "edge-prior", "weight-decay", "adaptive-sampling"),
    *("wide-networks", "relative-residual", "chosen-penalty"),
)
FULLY_ABLATED = ("neumann-2d-partial", "smooth-box-2d:instance=1000", "layers-box-2d:instance=1000")
BARE = ("mls-dnn-bare", "mls-dnn-bare-adam", "pinn-unaided-bare", "fem-bare")


def without_each_aid(ablation: Ablation) -> str:
    cases = [(problem, own.noise) for problem in FULLY_ABLATED for own in NOISE_LEVELS]

    def cell(variant: str, method: str) -> str:
        return str(ablation.ratio(variant, method, cases)) if ablation.cases(variant) else ""

    rows = [[aid, *(cell(f"{m}-no-{aid}", m) for m in AUGMENTED)] for aid in AIDS]
    rows.append(["All of them", *(cell(f"{method}-bare", method) for method in AUGMENTED)])
    text = (
        "The error without an aid, over that with all of them, at 1% and 10% noise on "
        f"{', '.join(FULLY_ABLATED)}. These three problems are so unlike that some intervals are "
        "very wide. Merging can act only on the first, and the edge prior only on the last. Here "
        "and below, a variant with a grid of weights gets the best on each case, by the true error."
    )
    return section("Without each aid", text, ["Taken out", *AUGMENTED], rows)


def without_the_main_aids(ablation: Ablation) -> str:
    pairs = [
        *((f"{method}-no-presmoothing", method) for method in AUGMENTED),
        *((variant, variant.partition("-bare")[0]) for variant in BARE),
        *(("pinn-unaided-bare", variant) for variant in BARE if variant != "pinn-unaided-bare"),
    ]
    levels = [condition.noise for condition in NOISE_LEVELS]
    columns = [[(f"{family}:instance=1000", noise) for family in GAUSSIAN] for noise in levels]
    rows = [[*pair, *(ablation.ratio(*pair, cases) for cases in columns)] for pair in pairs]
    narrowing = [
        ablation.ratio("pinn-unaided-bare", "mls-dnn-bare", cases)
        / ablation.ratio("pinn-unaided", "mls-dnn", cases)
        for cases in columns
    ]
    rows.append(["pinn-unaided-bare over mls-dnn-bare", "pinn-unaided over mls-dnn", *narrowing])
    text = "One variant's error over another's, on the four Gaussian families. Bare means no aid."
    header = ["Variant", "Over", *(f"At {noise:.0%} noise" for noise in levels)]
    return section("Without presmoothing, and without any aid", text, header, rows)


def ablation_errors(ablation: Ablation, title: str, text: str, variants: Sequence[str]) -> str:
    rows = []
    for case in ablation.cases(variants[-1]):
        records = [ablation.of(variant, case) for variant in variants]
        rows.append([case[0], f"{100 * case[1]:g}%", *error_cells(records)])
    return section(title, text, ["Problem", "Noise", *variants, "Best constant"], rows)


def ablation_sections(ablation: Ablation) -> list[str]:
    shrunk = [name for method in AUGMENTED for name in (method, f"{method}-shrunk")]
    bare_text = "The relative L2 error with all aids, and with none."
    shrunk_text = "The relative L2 error without this aid, which benchmarks leave off, and with it."
    return [
        without_each_aid(ablation),
        without_the_main_aids(ablation),
        ablation_errors(ablation, "Without any aid, by case", bare_text, [*AUGMENTED, *BARE]),
        ablation_errors(ablation, "Shrinkage", shrunk_text, shrunk),
        provenance("The runs of the ablation", ablation.records),
    ]
