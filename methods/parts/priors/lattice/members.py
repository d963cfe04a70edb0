"""What one fit of an ensemble takes over from the first.

A method's ``solve`` is ``with_members(fit, data, context, options.members)``, from
``parts/stages/members.py``. Its ``fit(data, context, member)`` returns the reconstruction, and the
`Member` that it ended with, or None under ``prior=none``. Given a member, it chooses nothing, and
minimises under that prior and weight. The prior's mean is then a whole field.
"""

from dataclasses import dataclass

from .matern import MaternPrior


@dataclass(frozen=True)
class Member:
    prior: MaternPrior
    weight: float
    """The factor on the prior's cost in the method's loss."""
