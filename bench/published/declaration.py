"""What an entry of the leaderboard says of itself, in its TOML file. See CONTRIBUTING.md."""

from typing import Literal

from pydantic import Field, PositiveFloat, PositiveInt

from ...problems.support.text import Table
from ...problems.survey.observations import Privilege


class Declaration(Table):
    format: Literal[1] = 1
    suite: str
    description: str = Field(min_length=1, max_length=300)
    authors: str = Field(min_length=1, max_length=200)
    link: str = Field("", max_length=300, pattern=r"^(https://[^\s]+)?$")
    inputs: list[Privilege]
    """Those that it took from the truth, beyond what a case offers to every method."""
    trained_on: str = Field(max_length=200)
    training_seconds: PositiveFloat | None = None
    tuned_on: str = Field(min_length=1, max_length=200)
    settings_tried: PositiveInt
