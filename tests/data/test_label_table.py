"""The hash table of labels, against a dictionary."""

import numpy as np
import polars as pl

from torchsan.data.reading import label_table
from torchsan.data.reading.codebook import Codebook


def check_against_a_dictionary():
    rng = np.random.default_rng(0)
    book, expected = Codebook(), {}
    for most in 1, 5, 300, 2000, 2000:
        labels = [
            f"a label that is too long to be inlined {i}" for i in rng.integers(most, size=1500)
        ]
        codes = [expected.setdefault(label, len(expected)) for label in labels]
        assert book.encode(pl.Series(labels)).tolist() == codes
    assert book.labels.to_list() == list(expected)
    assert book.sizes.sum() == 5 * 1500


def test_labels_are_numbered_as_they_first_appear():
    check_against_a_dictionary()


def test_labels_whose_first_hashes_agree_stay_apart(monkeypatch):
    hashes_of = label_table._hashes_of
    monkeypatch.setattr(
        label_table, "_hashes_of", lambda x: [hashes_of(x)[0] % 50, hashes_of(x)[1]]
    )
    check_against_a_dictionary()
