"""The exceptions that mean "the user can fix this", and help with misspelt names."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """A name, option or file is wrong. The message says which, and why."""


class InstallationError(InputError):
    """Something is missing from this installation. A run that fails so is tried again."""


def unknown_name(kind: str, name: str, valid: Iterable[str]) -> InputError:
    """An error that offers the valid names nearest to ``name``, or all when none is near."""
    names = list(valid)
    nearest = get_close_matches(name.lower(), names, n=3, cutoff=0.55)
    if nearest:
        return InputError(f"unknown {kind} '{name}'. Did you mean: {', '.join(nearest)}?")
    return InputError(f"unknown {kind} '{name}'. Valid: {', '.join(names) or 'none'}.")


def missing_extra(purpose: str, package: str, extra: str) -> InstallationError:
    return InstallationError(
        f"{purpose} needs the package {package}: install it, or anisobench's '{extra}' extra."
    )
