"""The plots' colours. A kind or a population has the same one wherever it is shown."""

from colorsys import hls_to_rgb

from torchsan.results.result import FitResult

BLUE = "#1f4e79"
GREY = "#c9ced6"
# Dark for the kinds of group and bright for the populations, so that the two are not confused.
PALETTES = {
    "groups": "#2f6690 #d9730d #3a7d44 #b23a48 #6d597a #8c6a3f #1b9aaa #c2549d #7f8c1f #5c677d",
    "obs": "#5aa9e6 #ffb140 #6ccb5f #ff6b6b #b28dff #f7d842 #45d1c0 #ff9ecb #a3a948 #9aa5b1 "
    "#3f6fd8 #d98555",
    "facts": "#0072b2 #e69f00 #009e73 #cc79a7 #56b4e9 #d55e00 #8a8a00 #444444",
}
GOLDEN_ANGLE = 0.381966  # in turns


def colours(level: str, count: int) -> list[str]:
    """For `groups`, `obs`, or the levels of a sample sheet's `facts`."""
    palette = PALETTES[level].split()[:count]
    for i in range(len(palette), count):
        lightness = (0.62 if level == "obs" else 0.38) + 0.1 * (i % 3 - 1)
        channels = hls_to_rgb(i * GOLDEN_ANGLE % 1, lightness, 0.55)
        palette.append("#" + "".join(f"{round(255 * channel):02x}" for channel in channels))
    return palette


def palette_of(fit: FitResult, level: str) -> list[str]:
    """A colour goes with a number, so it lasts through merges and updates."""
    numbers = fit.namings[level].numbers
    palette = colours(level, numbers[-1] + 1)
    return [palette[number] for number in numbers]
