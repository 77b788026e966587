"""Kinds and populations in words, such as "high energy, low duration"."""

from typing import NamedTuple

import numpy as np

from torchsan.common.text import printable
from torchsan.results.result import FitResult
from torchsan.results.summaries.disclosure import FEWEST_ROWS
from torchsan.results.summaries.traits import LEVEL_MARK, Profiles, Traits, profiles_of, traits_of

# In standard deviations of the rows.
SLIGHT, CLEAR, STRONG = 0.1, 0.45, 1.2
UNUSUAL_SPREAD = 1.4
MINOR = 0.3  # a phrase under this share of the strongest is left out, unless it is STRONG
FEWEST_CELLS = 10  # filled cells needed to describe a feature, where most are empty
FEWEST_PHRASES, MOST_PHRASES = 3, 5


class Phrase(NamedTuple):
    text: str
    trait: int  # its place in `Traits`


def descriptions(fit: FitResult, level: str) -> list[str]:
    """How each differs most from the average row.

    Those that would read the same get more words, and if that is not enough, a figure.
    """
    traits, profiles = traits_of(fit), profiles_of(fit, level)
    if len(profiles.means) == 1:
        return [f"all the {'groups' if level == 'groups' else 'rows'}"]
    phrases = [_phrases(traits, Profiles(*own)) for own in zip(*profiles, strict=True)]
    texts = []
    for place, (own, cells) in enumerate(zip(phrases, profiles.cells, strict=True)):
        for count in range(FEWEST_PHRASES, MOST_PHRASES + 1):
            alike = [i for i, x in enumerate(phrases) if {*x[:count]} == {*own[:count]}]
            if len(alike) == 1:
                break
        parts = _told_apart(own[:count], place, alike, fit, profiles)
        texts.append(", ".join(parts) or _without_phrases(cells))
    return texts


def _without_phrases(cells: np.ndarray) -> str:
    """From a set's numbers of filled cells (T,)."""
    if not cells.any():
        return "no values"
    return "near the average" if cells.max() >= FEWEST_ROWS else "too few rows to describe"


def sureness(separation: float, nearest: str, is_step: bool = False) -> str:
    """A separation in words, by Kaufman and Rousseeuw's thresholds for a silhouette.

    Slices of an even continuum have silhouettes of about 0.6, so a step needs more.
    """
    if separation >= (0.7 if is_step else 0.5):
        return "stands well apart" if separation >= 0.7 else "is distinct"
    return f"borders on {nearest}" if separation >= 0.25 else f"shades into {nearest}"


def group_noun(fit: FitResult) -> str:
    """What to call one group: its column's name if that is a word, such as "artist"."""
    spec = fit.recipe.spec if fit.recipe else None
    if spec and spec.layout == "files":
        return "sample"
    name = "|".join(spec.group or ()) if spec and spec.layout == "long" else ""
    word = name.isalpha() and len(name) > 2 and name[1:].islower()
    return printable(name.lower(), 20) if word and not name.endswith(("id", "num")) else "group"


def _phrases(traits: Traits, own: Profiles) -> list[Phrase]:
    """At most one for each feature, the strongest first."""
    found: dict[int, tuple[float, Phrase]] = {}
    for trait, (name, feature, numeric, mean, score, spread, cells) in enumerate(
        zip(traits.names, traits.features, traits.numeric, *own, strict=True)
    ):
        if np.isnan(score) or cells < min(FEWEST_CELLS, own.cells.max() / 2):
            continue
        size, text = _of_number(name, score, spread) if numeric else _of_level(name, score, mean)
        entry = size, Phrase(text, trait)
        found[feature] = max(entry, found.get(feature, entry))
    ranked = sorted(found.values(), reverse=True)
    least = np.clip(MINOR * ranked[0][0], SLIGHT, STRONG) if ranked else SLIGHT
    return [phrase for size, phrase in ranked if size >= least]


def _told_apart(
    phrases: list[Phrase], place: int, alike: list[int], fit: FitResult, profiles: Profiles
) -> list[str]:
    """The texts for the kind or population at `place`, with a figure if others have the same.

    `alike` lists all that have these phrases, itself included. The figure is added to the phrase
    on which they differ most. That phrase then goes first, since legends cut long texts short.
    """
    texts = [phrase.text for phrase in phrases]
    if len(alike) == 1 or not phrases:
        return texts
    ranges = [np.ptp(profiles.scores[alike, phrase.trait]) for phrase in phrases]
    if max(ranges) < SLIGHT:
        return texts
    text, trait = phrases[np.argmax(ranges)]
    score, share = profiles.scores[place, trait], profiles.means[place, trait]
    traits = traits_of(fit)
    figure = f"{score:+.1f} sd" if traits.numeric[trait] else f"{share:.0%}"
    feature = traits.features[trait]
    if traits.numeric[trait] and fit.preprocessing.transforms[feature].name != "none":
        figure += f" of {printable(fit.preprocessing.fitted_names[feature], 40)}"
    texts.remove(text)
    return [f"{text} ({figure})", *texts]


def _of_number(name: str, score: float, spread: float) -> tuple[float, str]:
    size = abs(score)
    if size < 2 * SLIGHT and spread > UNUSUAL_SPREAD:
        return 3 * SLIGHT, f"varied {name}"
    if size < 2 * SLIGHT and 0 < spread < 1 / UNUSUAL_SPREAD:
        return 2 * SLIGHT, f"middling {name}"
    degree = "very " if size >= STRONG else "" if size >= CLEAR else "slightly "
    return size, f"{degree}{'high' if score > 0 else 'low'} {name}"


def _of_level(name: str, score: float, share: float) -> tuple[float, str]:
    """A level that is unusually common counts twice as much as one that is unusually rare."""
    feature, _, level = name.partition(LEVEL_MARK)
    if score > 0:
        return score, f"{feature} {'mostly' if share > 2 / 3 else 'more often'} “{level}”"
    return -score / 2, f"{feature} {'seldom' if share < 0.15 else 'less often'} “{level}”"
