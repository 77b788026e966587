"""Write docstrings.parquet for docs/topics.md: the standard library's sentences, embedded."""

import ast
import re
import sysconfig
from collections.abc import Iterator
from pathlib import Path

import polars as pl
from sentence_transformers import SentenceTransformer

LIBRARY = Path(sysconfig.get_path("stdlib"))
LEFT_OUT = {"site-packages", "test", "idlelib", "lib2to3", "encodings", "turtledemo"}
FEWEST_SENTENCES = 15
MOST_SENTENCES = 60


def sentences_of(file: Path) -> Iterator[str]:
    for node in ast.walk(ast.parse(file.read_bytes())):
        if isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef):
            text = " ".join((ast.get_docstring(node) or "").split())
            yield from (part for part in re.split(r"(?<=\.) ", text) if 30 < len(part) < 200)


rows = []
for file in sorted(LIBRARY.rglob("*.py")):
    path = file.relative_to(LIBRARY)
    if LEFT_OUT.isdisjoint(path.parts):
        sentences = list(dict.fromkeys(sentences_of(file)))[:MOST_SENTENCES]
        if len(sentences) >= FEWEST_SENTENCES:
            module = ".".join(path.with_suffix("").parts)
            rows += [{"module": module, "text": sentence} for sentence in sentences]

table = pl.DataFrame(rows)
model = SentenceTransformer("sentence-transformers/all-MiniLM-L6-v2")
table = table.with_columns(embedding=model.encode(table["text"].to_list()))
table.write_parquet("docstrings.parquet")
print(f"Wrote {len(table):,} sentences of {table['module'].n_unique()} modules.")
