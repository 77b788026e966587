"""Under torchrun, the other ranks write the table of many rows while rank 0 writes all else.

In Parquet it is a folder of their parts, which reads as one table. Parts in CSV are joined.
"""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torchsan.cli.run_folder import PART
from torchsan.cli.writing import write_table
from torchsan.common.files import atomic
from torchsan.common.team import Team
from torchsan.data.holding.spec import MANY_ROWS
from torchsan.results.result import FitResult


def _is_shared(fit: FitResult, team: Team) -> bool:
    return team.size > 1 and fit.n_rows > MANY_ROWS


@contextmanager
def rows_by_others(fit: FitResult, path: Path, team: Team) -> Iterator[bool]:
    """For rank 0: whether the others write the table. It takes its `path` when the block ends."""
    if not _is_shared(fit, team):
        yield False
        return
    with atomic(path) as scratch:
        parts = scratch if path.suffix == ".parquet" else scratch.with_name("parts")
        parts.mkdir()
        team.gather((parts.absolute(), path.suffix))
        yield True
        written = team.gather(None)[1:]
        if parts != scratch:
            with scratch.open("wb") as whole:
                for part in written:
                    with part.open("rb") as file:
                        shutil.copyfileobj(file, whole)
                    part.unlink()


def write_own_rows(fit: FitResult, team: Team) -> None:
    """For every other rank."""
    if not _is_shared(fit, team):
        return
    parts, suffix = team.gather(None)[0]
    writers = Team(team.rank - 1, team.size - 1)
    path = parts / f"{PART}{writers.rank:05}{suffix}"
    write_table(fit.row_blocks(writers.share(fit.n_rows)), path, header=writers.leads)
    team.gather(path)
