"""Why the paper's recipe ends above its published error here: vary what the paper leaves open."""

from dataclasses import replace
from typing import Any

from common import publish

# isort: split
from anisobench.bench.request import Request
from anisobench.methods import Context, get_method, mls_dnn
from anisobench.methods.neural.mls_loss import MlsLoss
from anisobench.methods.neural.plan import make_plan
from anisobench.methods.neural.training import train
from anisobench.methods.preparation import prepare
from anisobench.problems import get_problem
from anisobench.problems.scoring import Scorer

PROBLEM = "neumann-2d-poly"
SHORTENED = {"epochs": 16_000, "decay_every": 1000}
CHANGES: dict[str, dict[str, Any]] = {
    "None": {},
    "First layers start at a quarter of the size": {"spread": 0.125},
    "One flux network for each excitation": {"group_size": 1},
}


def error_with(change: dict[str, Any]) -> float:
    recipe = Request("paper", [PROBLEM], ["mls-dnn-paper"], [0.0]).jobs()[0].identity.options
    options = get_method("mls-dnn", **recipe | SHORTENED).options
    problem = get_problem(PROBLEM, interior=1000, boundary=200)
    prepared = prepare(problem.sample(), options)
    plan = replace(make_plan(prepared, options, mls_dnn.SIZES[2]), **change)
    result = train(MlsLoss(prepared, options), prepared, plan, options, Context())
    scorer = Scorer.of(problem)
    return scorer.error(result.tensor(scorer.points))


if __name__ == "__main__":
    text = (
        f"The recipe on `{PROBLEM}` with exact data, seed 0, cut to 1,000 interior points and "
        "16,000 epochs in stages of 1,000."
    )
    rows = [(name, f"{error_with(change):.2e}") for name, change in CHANGES.items()]
    publish("paper_gap", "What the paper leaves open", text, ("Change", "Error"), rows)
