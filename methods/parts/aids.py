"""Aids are the steps beyond a method's own loss. Results name those that took effect."""

from pydantic import Field

from ..interface import Options


def aids_in_effect(**took_effect: bool) -> tuple[str, ...]:
    """The names of the true arguments, with hyphens, as the column ``aids`` spells them."""
    return tuple(name.replace("_", "-") for name, holds in took_effect.items() if holds)


class ShrinkageOptions(Options):
    """Shrinkage can replace a method's answer, so benchmarks go without. `solve` turns it on."""

    shrink_to_homogeneous: bool = Field(
        False, description="few readings: draw the result to the best uniform tensor if that fits"
    )
