"""What the checks have to say, in words."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field


@dataclass
class Findings:
    """Each is passed to ``say`` as it is made. A warning means that the result may be wrong."""

    say: Callable[[str], None]
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def note(self, text: str) -> None:
        self.notes.append(text)
        self.say(text)

    def warn(self, *texts: str) -> None:
        for text in texts:
            self.warnings.append(text)
            self.say(f"Warning: {text}")


def percent(share: float) -> str:
    return (
        f"{100 * share:.0f}%" if share >= 0.1 else f"{100 * share:.2g}%" if share >= 1e-6 else "0%"
    )


def listed(words: Iterable[object]) -> str:
    *first, last = map(str, words)
    return f"{', '.join(first)} and {last}" if first else last
