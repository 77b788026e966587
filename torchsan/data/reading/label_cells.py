"""Cells that name something: a group, a batch, a known label, a level or a fact in a sheet.

What a cell means can depend on the rest of its column, which may be in other files. So the reader
assumes the usual meaning, and says at the end whether the whole column shows another.
"""

from collections import defaultdict
from dataclasses import dataclass, field

import polars as pl

from torchsan.common.errors import InputError
from torchsan.data.holding.labels import label_text, text_labels
from torchsan.data.holding.spec import TableSpec
from torchsan.data.reading.columns import MISSING
from torchsan.data.reading.source import Source

# What marks an empty cell in a text column. There "none", "-", "." and "?" may be real answers,
# and "Na" and "Nan" are names.
_GAPS = set(MISSING) - {"none", "-", ".", "?"}
GAPS = sorted(_GAPS | {gap.upper() for gap in _GAPS} | {"NaN", "N/a", "Null"})
NAMIBIA = "NA"
FEWEST_COUNTRIES = 3  # with fewer, "SI" and "NO" may be answers
# ISO 3166's codes, and the three others that are in common use.
COUNTRIES = """AD AE AF AG AI AL AM AO AQ AR AS AT AU AW AX AZ BA BB BD BE BF BG BH BI BJ BL BM BN
BO BQ BR BS BT BV BW BY BZ CA CC CD CF CG CH CI CK CL CM CN CO CR CU CV CW CX CY CZ DE DJ DK DM DO
DZ EC EE EG EH ER ES ET FI FJ FK FM FO FR GA GB GD GE GF GG GH GI GL GM GN GP GQ GR GS GT GU GW GY
HK HM HN HR HT HU ID IE IL IM IN IO IQ IR IS IT JE JM JO JP KE KG KH KI KM KN KP KR KW KY KZ LA LB
LC LI LK LR LS LT LU LV LY MA MC MD ME MF MG MH MK ML MM MN MO MP MQ MR MS MT MU MV MW MX MY MZ NC
NE NF NG NI NL NO NP NR NU NZ OM PA PE PF PG PH PK PL PM PN PR PS PT PW PY QA RE RO RS RU RW SA SB
SC SD SE SG SH SI SJ SK SL SM SN SO SR SS ST SV SX SY SZ TC TD TF TG TH TJ TK TL TM TN TO TR TT TV
TW TZ UA UG UM US UY UZ VA VC VE VG VI VN VU WF WS YE YT ZA ZM ZW EU UK XK"""
WHOLE = r"^-?\d+(\.0)?$"
SPREADSHEET_ROUNDED = r"^\d\.\d+[eE]\+(1[1-9]|[2-9]\d)$"


@dataclass
class LabelRules:
    """How a whole column has shown that its cells are to be read."""

    not_empty: set[str] = field(default_factory=set)  # cells that only look like empty ones
    keeps_point: bool = False  # whether "1.0" is a label of its own, as beside "1.1"


@dataclass
class _Evidence:
    blanked: set[str] = field(default_factory=set)
    countries: set[str] | None = field(default_factory=set)  # None after any other label
    neighbours: set[str] = field(default_factory=set)  # of the codes for an empty cell
    all_whole: bool = True
    dropped_point: bool = False


class LabelReader:
    def __init__(self, spec: TableSpec, rules: dict[str, LabelRules]) -> None:
        """`rules`, by column, are from an earlier pass. `update_rules` adds to them."""
        self.keep_na = spec.keep_na
        self.rules = rules
        # A code between two of a column's numbers, as 99 among 150 patients, is one of them.
        self._codes = {
            label_text(float(code)) or "": {label_text(code + step) or "" for step in (-1.0, 1.0)}
            for code in spec.missing_codes
        }
        self._evidence: dict[str, _Evidence] = defaultdict(_Evidence)

    @property
    def blanked_text(self) -> bool:
        """Whether text such as "NA" has been taken for an empty cell."""
        return any(evidence.blanked - self._codes.keys() for evidence in self._evidence.values())

    def read(self, name: str, column: pl.Series, source: Source) -> pl.Series:
        """The cells as text, or as whole numbers if they are stored so. Null where empty."""
        if self._codes and column.name in source.categories and column.dtype.is_numeric():
            # Its value labels would hide the codes.
            column = column.set(text_labels(column).is_in(list(self._codes)).fill_null(False), None)
        column = source.spelt(column)
        if column.dtype.is_integer() and not self._codes:
            return column
        text = text_labels(column)
        if source.typed and not self._codes:
            return text
        rules = self.rules.get(name, LabelRules())
        evidence = self._evidence[name]
        labels = text.drop_nulls().unique()
        plain = labels.str.strip_suffix(".0")
        empty = plain.is_in(list(self._codes))
        if not (source.typed or self.keep_na):
            empty |= labels.is_in(GAPS)
        empty &= ~plain.is_in(list(rules.not_empty))
        self._observe(evidence, labels.filter(~empty))
        if empty.any():
            evidence.blanked |= set(plain.filter(empty))
            text = text.set(text.is_in(labels.filter(empty).implode()).fill_null(False), None)
        # pandas writes whole numbers as 100.0 in any file where their column has a gap.
        if evidence.all_whole and not rules.keeps_point and (plain != labels).any():
            evidence.dropped_point = True
            text = text.str.strip_suffix(".0")
        return text

    def _observe(self, evidence: _Evidence, labels: pl.Series) -> None:
        evidence.all_whole = evidence.all_whole and bool(labels.str.contains(WHOLE).all())
        if evidence.countries is not None:
            known = labels.is_in(COUNTRIES.split()).all()
            evidence.countries = evidence.countries | set(labels) if known else None
        if wanted := [each for pair in self._codes.values() for each in pair]:
            plain = labels.str.strip_suffix(".0")
            evidence.neighbours |= set(plain.filter(plain.is_in(wanted)))

    def update_rules(self) -> bool:
        """Whether the whole columns show that some cells were misread, and must be read again."""
        changed = False
        for name, evidence in self._evidence.items():
            not_empty = {code for code, pair in self._codes.items() if pair <= evidence.neighbours}
            if len(evidence.countries or ()) >= FEWEST_COUNTRIES:
                not_empty.add(NAMIBIA)
            not_empty &= evidence.blanked
            keeps_point = evidence.dropped_point and not evidence.all_whole
            if not_empty or keeps_point:
                changed = True
                rules = self.rules.setdefault(name, LabelRules())
                rules.not_empty |= not_empty
                rules.keeps_point |= keeps_point
        return changed


def refuse_rounded(column: pl.Series, table: str) -> None:
    """Groups whose long identifiers were stored as floating-point numbers may have merged."""
    if column.dtype.is_float():
        limit = 2.0 ** (53 if column.dtype == pl.Float64 else 24)
        rounded = column.is_finite() & (column.abs() >= limit)
    elif column.dtype == pl.String:
        rounded = column.head(1000).str.contains(SPREADSHEET_ROUNDED)
    else:
        return
    if rounded.any():
        raise InputError(
            f"The group's column {column.name!r} of {table} holds long numbers that have been "
            f"rounded, such as {column[rounded.arg_true()[0]]}, so different groups may have "
            "merged. Export the identifiers again, as text or as integers."
        )
