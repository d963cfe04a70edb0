"""``anisobench check``"""

import textwrap
from typing import Annotated

import typer
from typer import Option

from .arguments import Settings, method_options


def check(
    method: str,
    settings: Settings = None,
    budget: Annotated[
        float, Option(min=1, metavar="SECONDS", help="For all trials together.")
    ] = 900,
) -> None:
    """Test that a method keeps the contract, and explain where it does not."""
    from ..execute import contract_trials

    outcomes = contract_trials.check(method, method_options(settings), budget)
    for outcome in outcomes:
        print(f"{outcome.status:8}{outcome.trial}: {outcome.explanation}")
        if outcome.case:
            print(textwrap.indent(outcome.case, " " * 8))
        if outcome.traceback:
            print(textwrap.indent(outcome.traceback, " " * 6))
    if any(outcome.status == "failed" for outcome in outcomes):
        raise typer.Exit(1)
