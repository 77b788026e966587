"""Whether a feature means the same in every file."""

from torchsan.common.errors import InputError
from torchsan.data.reading.columns import fold
from torchsan.data.reading.source import Source


class Panel:
    """Remembers what each feature was in the first file that said so."""

    def __init__(self) -> None:
        self.markers: dict[str, tuple[str, str]] = {}
        self.labelled: dict[str, str] = {}
        self.notes: dict[str, str] = {}

    def check(self, source: Source, columns: dict[str, str], chosen_by_user: bool) -> None:
        """`columns` are the source's, by feature. Who names detectors may expect new markers."""
        for feature, column in columns.items():
            if column in source.categories:
                self.labelled.setdefault(feature, source.name)
            elif feature in self.labelled and source.is_partly_labelled(column):
                raise InputError(
                    f"Every value of {feature!r} has a label in {self.labelled[feature]}, but not "
                    f"in {source.name}. Set data.value_labels=false to read its codes in both."
                )
            if (marker := source.marker(column)) is None:
                continue
            earlier, file = self.markers.setdefault(feature, (marker, source.name))
            if fold(earlier) != fold(marker):
                change = f"{feature!r} is {earlier!r} in {file}, and {marker!r} in {source.name}."
                if not chosen_by_user:
                    raise InputError(f"{change} Name markers or detectors in data.features.")
                self.notes.setdefault(feature, f"{change} They are fitted as one feature.")
