"""What one fit of an ensemble takes over from the first.

A method's ``solve`` is ``with_members(fit, data, context, options.members)``, from
``parts/stages/members.py``. Its ``fit(data, context, member)`` returns the reconstruction, and the
`Member` that it ended with, or None without the shared prior. Given a member, it keeps that prior,
whose mean is then a whole field, and takes the weight from its own noise and misfit.
"""

from dataclasses import dataclass

from .matern import MaternPrior


@dataclass(frozen=True)
class Member:
    prior: MaternPrior
    weight: float
    """The factor on the prior's cost in the method's loss."""
