"""How numbers and names are written for people."""

import math

from daskrecon.scores.measures import SCORES

DASH = "-"
# The scores that each series has, with their headings. CRPS comes first, as the verdict goes by it.
SERIES_SCORES = {
    name: str(SCORES[name].score) for name in ("crps", *SCORES) if "series" in SCORES[name].dims
}


def score_heading(name: str, coverage: float) -> str:
    """As in "CRPS", or "90% interval score" for a score that has a coverage."""
    of_interval = "coverage" in SCORES[name].dims
    return f"{nominal(coverage)} {SERIES_SCORES[name]}" if of_interval else SERIES_SCORES[name]


def printable(name: object, most: int = 60) -> str:
    """A user's label with no control character left to act on a terminal or break an SVG."""
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(name))
    # Names of nested series differ at their ends, so the middle is what goes.
    return text if len(text) <= most else f"{text[: most // 3]}…{text[most // 3 - most + 1 :]}"


def signed(skill: float, decimals: int = 2) -> str:
    if math.isnan(skill):
        return DASH
    return f"{skill:+.{decimals}f}" if round(skill, decimals) else f"{0:.{decimals}f}"


def percent(share: float, decimals: int = 0) -> str:
    return DASH if math.isnan(share) else f"{share:.{decimals}%}"


def nominal(coverage: float) -> str:
    return f"{100 * coverage:.10g}%"


def number(value: float) -> str:
    """Two decimals for everyday sizes, and three or more digits for the rest."""
    size = abs(value)
    if math.isnan(value):
        return DASH
    if size >= 1e12 or 0 < size < 0.1:
        return f"{value:.3g}"
    return f"{value:,.{0 if size >= 1000 else 1 if size >= 100 else 2}f}"


def score_change(skill: float) -> float:
    """The relative change in a mean score that a skill stands for: +0.1 is a fall of 9.5%."""
    skill = min(skill, 2)
    return math.inf if skill <= -2 else (2 - skill) / (2 + skill) - 1


def change(skill: float) -> str:
    """As in "9.5% lower"."""
    relative = score_change(skill)
    if math.isinf(relative):
        return "far higher"
    if abs(relative) < 0.0005:
        return "unchanged"
    return f"{abs(relative):.{int(abs(relative) < 0.1)}%} {'lower' if relative < 0 else 'higher'}"


def joined(phrases: list[str], most: int = 4) -> str:
    if len(phrases) > most:
        phrases = [*phrases[: most - 1], f"{len(phrases) - most + 1:,} more"]
    return " and ".join(filter(None, [", ".join(phrases[:-1]), *phrases[-1:]]))
