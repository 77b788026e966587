"""Kinds and populations in words, such as "high energy, low duration"."""

from typing import NamedTuple

import numpy as np

from torchsan.common.text import printable
from torchsan.results.result import FitResult
from torchsan.results.rows import MIN_DISCLOSED_ROWS
from torchsan.results.summaries.examples import distinctive_words
from torchsan.results.summaries.traits import LEVEL_MARK, Profiles, Traits, profiles_of, traits_of

SLIGHT = 0.1  # these three are in standard deviations of the rows
CLEAR = 0.45
STRONG = 1.2
UNUSUAL_SPREAD = 1.4
MINOR = 0.3  # a phrase under this share of the strongest is left out, unless it is STRONG
FEWEST_CELLS = 10  # filled cells needed to describe a feature, where most are empty
PHRASE_COUNTS = 3, 4, 5  # in a description: the first that is unique


class Phrase(NamedTuple):
    text: str
    trait: int  # its place in `Traits`


def descriptions(fit: FitResult, level: str) -> list[str]:
    """How each differs most from the average row.

    Those that would read the same get more words, and if that is not enough, a figure.
    """
    traits, profiles = _in_columns(fit, level)
    if len(profiles.means) == 1:
        return [f"all the {'groups' if level == 'groups' else 'rows'}"]
    phrases = [_phrases(traits, Profiles(*row)) for row in zip(*profiles, strict=True)]
    texts = []
    for place, ranked in enumerate(phrases):
        for count in PHRASE_COUNTS:
            chosen = ranked[:count]
            alike = [i for i, other in enumerate(phrases) if set(other[:count]) == set(chosen)]
            if len(alike) == 1:
                break
        if chosen:
            texts.append(", ".join(_told_apart(chosen, place, alike, fit, traits, profiles)))
        elif not profiles.cells[place].any():
            texts.append("no values")
        elif profiles.cells[place].max() < MIN_DISCLOSED_ROWS:
            texts.append("too few rows to describe")
        else:
            texts.append("near the average")
    return texts


def descriptions_from_texts(fit: FitResult, level: str) -> list[str]:
    """A vector's numbers mean nothing to a reader, so any distinctive words take their place."""
    texts = descriptions(fit, level)
    words = distinctive_words(fit, level) if is_of_vectors(fit) else None
    return [x or text for x, text in zip(words, texts, strict=True)] if words else texts


def is_of_vectors(fit: FitResult) -> bool:
    return fit.recipe is not None and bool(fit.recipe.spec.vector_lengths)


def _in_columns(fit: FitResult, level: str) -> tuple[Traits, Profiles]:
    """Where components of named columns were chosen for the user, in terms of those columns."""
    traits = traits_of(fit)
    profiles = profiles_of(fit, level)
    recipe = fit.recipe
    if not (recipe and recipe.projection and recipe.projection.scale) or is_of_vectors(fit):
        return traits, profiles
    names = [printable(name, 40) for name in recipe.spec.feature_names]
    scores = (profiles.means - traits.centre) @ np.array(recipe.projection.loadings)
    cells = np.repeat(profiles.cells[:, :1], len(names), 1)
    columns = traits._replace(
        names=names, features=np.arange(len(names)), levels=np.full(len(names), np.nan)
    )
    return columns, Profiles(scores, scores, np.ones_like(scores), cells)


def separation_in_words(separation: float, nearest: str, is_step: bool = False) -> str:
    """A separation in words, by Kaufman and Rousseeuw's thresholds for a silhouette.

    A slice of an even continuum can have a silhouette of over 0.7, so a step is never called apart.
    """
    if separation >= 0.5 and not is_step:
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


def _phrases(traits: Traits, profile: Profiles) -> list[Phrase]:
    """For one set's profile (T,): at most one phrase for each feature, the strongest first."""
    enough = profile.cells >= min(FEWEST_CELLS, profile.cells.max() / 2)
    best: dict[int, tuple[float, Phrase]] = {}
    for trait in np.flatnonzero(enough & ~np.isnan(profile.scores)).tolist():
        name = traits.names[trait]
        if np.isnan(traits.levels[trait]):
            size, text = _of_number(name, profile.scores[trait], profile.spreads[trait])
        else:
            size, text = _of_level(name, profile.scores[trait], profile.means[trait])
        entry = size, Phrase(text, trait)
        feature = traits.features[trait]
        best[feature] = max(entry, best.get(feature, entry))
    ranked = sorted(best.values(), reverse=True)
    least = np.clip(MINOR * ranked[0][0], SLIGHT, STRONG) if ranked else SLIGHT
    return [phrase for size, phrase in ranked if size >= least]


def _told_apart(
    phrases: list[Phrase],
    place: int,
    alike: list[int],
    fit: FitResult,
    traits: Traits,
    profiles: Profiles,
) -> list[str]:
    """The texts for the kind or population at `place`, with a figure if others have the same.

    `alike` lists all that have these phrases, itself included. The figure is added to the phrase
    on which they differ most. That phrase then goes first, since legends cut long texts short.
    """
    texts = [phrase.text for phrase in phrases]
    ranges = [np.ptp(profiles.scores[alike, phrase.trait]) for phrase in phrases]
    if len(alike) == 1 or max(ranges) < SLIGHT:
        return texts
    text, trait = phrases[np.argmax(ranges)]
    figure = f"{profiles.means[place, trait]:.0%}"
    if traits.numeric[trait]:
        figure = f"{profiles.scores[place, trait]:+.1f} sd"
        feature = traits.features[trait]
        is_component = fit.recipe is not None and fit.recipe.projection is not None
        if not is_component and fit.preprocessing.transforms[feature].name != "none":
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
