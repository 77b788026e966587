"""The saved fit: a folder of JSON, safetensors, plain arrays and Parquet."""

import re
from typing import Any

import numpy as np

from torchsan.formats.schema import Schema

RUN_SUBFOLDER = "fit"
MANIFEST = "fit.json"
POSTERIOR = "posterior.safetensors"
GROUPS = "groups.parquet"
HISTORY = "history.parquet"
SHEET = "facts.parquet"
KEPT = "kept.parquet"
CHANGES = "changes.parquet"
CONSENSUS = "pieces.npz"
CORRECTION = "batches.npz"
SAMPLE = "sample.npz"
FINGERPRINT = "witnesses.npz"
STREAMED_COUNTS = "streamed_counts.npz"
WITHOUT_ROWS = "without_rows.npz"
CUTS = {"groups": "groups_cut.npz", "obs": "obs_cut.npz"}
GROUP_MEANS = "group_means.npz"
GROUP_EXTRAS = "group"  # the prefix of their keys in POSTERIOR

# Objects with a file for each attribute. The key is the file's name, less its suffix.
GROUP_ARRAYS = Schema("expected_counts", "estimated_shares", group_weights="weights")
ROW_ARRAYS = Schema(
    "strays",
    "log_densities",
    "scored_cut",  # if it is absent, `label_probabilities` are of the second fit's populations
    label_probabilities="population_probabilities",
    row_numbers="numbers",  # if it is absent, they count from 0
    row_groups="groups",
    row_weights="weights",
    obs_clusters="atoms",
    obs_probabilities="probabilities",
    obs_pieces="second_fit_pieces",
)
QUANTILE_ARRAYS = Schema(quantile_values="values", quantile_runs="runs")
RARE_ARRAYS = Schema(rare_values="values", rare_places="places")
MOMENT_ARRAYS = Schema(group_traits="traits", group_moments="moments")
DESCRIBED_ARRAYS = Schema(described_names="names", described_values="values", described_runs="runs")
CLASS_TABLES = Schema(
    "criteria", "class_sizes", "item_probabilities", "item_dependence", "class_effects"
)

# The columns or arrays within one file.
GROUP_COLUMNS = Schema(
    group="names", n_rows="sizes", group_cluster="clusters", probability="probabilities"
)
SAMPLE_KEYS = Schema("values", "groups", "obs_clusters")
GROUP_MEANS_KEYS = Schema("centre", "axes", "unit", "points")
FINGERPRINT_KEYS = Schema("places", "values")
BOUNDS_KEYS = Schema("centre", "width", "far_rows")
REFERENCE_KEYS = Schema("log_densities", "limits", "spreads", "entropies", "has_gaps")
# Saved only where they cannot be counted from the rows: in an export, and for a stream.
COUNT_KEYS = Schema(atoms="atom_counts", pieces="piece_counts")
_OF_ANY_CUT = "labels", "separation", "nearest", "stability"
CUT_KEYS = {
    "groups": Schema(
        *_OF_ANY_CUT,
        "probabilities",
        "blur",
        "centres",
        "spread",
        "of_cluster",
        "batch_shifts",
        "parts",
        "of_part",
        "mixes",
    ),
    "obs": Schema(*_OF_ANY_CUT, "of_piece"),
}

# Entries of the manifest. A naming is a list, in this order.
RUN_ENTRIES = Schema("seed", "warnings", "notes", fit_seconds="seconds")
CUT_ENTRIES = {
    "groups": Schema("reason", "structure", "by_pieces"),
    "obs": Schema("reason", "structure"),
}
NAMING_ENTRIES = Schema("numbers", "names", "fixed", "issued")
ASKED_ENTRIES = Schema("groups", "obs")
ASKED_TAG = {"_class": "metaclusters.Metaclusters"}
DESIGN_ENTRIES = Schema("block", "adjust")
DESIGN_TAG = {"_class": "tests.Design"}

UNTRAINED = (
    "This fit was saved without the program that Pyro trained, so its predictions and simulations "
    "are those of the conjugate model. Fit again to get the program's own."
)
# How each warning began in formats 1 and 2, which stored no codes.
UNCODED = {
    "full_limit": r"All \d+ .* are in use",
    "groups_alone": "Nearly every group",
    "too_few_rows": "One atom",
    "cut_too_fine": r"metaclusters\.",
    "not_converged": "The fit has not converged",
    "missing_codes": "Some values repeat",
    "group_level_features": "Some features never vary",
    "repeated_rows": "Most rows stand",
    "read_differently": "The new data was read",
    "ignored_key": "init_from sets only|.* has no effect",
    "untrained_program": "This fit was saved without",
}


def migrated_manifest(manifest: dict[str, Any]) -> dict[str, Any]:
    """The manifest with all of today's entries. Version 1 has None for its cuts."""
    version = manifest["format_version"]
    if version == 1:  # it kept no guide that Pyro had trained
        if manifest["method"].get("program"):
            manifest["warnings"].append(UNTRAINED)
        manifest["metaclusters"] = None
    if version <= 2:
        manifest["warning_codes"] = [_code_of(text) for text in manifest["warnings"]]
        manifest["run_length"] = 1.0
    manifest.setdefault("tests", {"block": None, "adjust": []})
    return manifest


def _code_of(warning: str) -> str:
    return next((code for code, start in UNCODED.items() if re.match(start, warning)), "other")


def migrated_cut(level: str, stored: dict[str, Any]) -> dict[str, Any]:
    """A cut's entries in the manifest and its arrays, together, with all of today's keys."""
    if "structure" not in stored:  # version 2 states it only in words, and cuts only the atoms
        if "continuum" in stored["reason"]:
            stored["structure"] = "continuum"
        else:
            stored["structure"] = "separate" if stored["candidates"][0][0] > 1 else "none"
        stored["stability"] = np.full(len(stored["separation"]), np.nan)
        if level == "obs":
            stored["of_piece"] = stored["labels"]
    no_points = np.zeros((0, 0))
    added = {
        "own_naming": None,
        "by_pieces": False,
        "batch_shifts": no_points,
        "parts": no_points,
        "of_part": np.zeros(0, int),
        "mixes": no_points,
    }
    return added | stored
