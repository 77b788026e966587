"""`torchsan prepare`: build the on-disk store ahead of time."""

import copy
import shlex

from torchsan.cli.as_typed import respelling
from torchsan.cli.config import Config, Threads, importing, take_data
from torchsan.common.errors import InputError
from torchsan.common.settings import Settings
from torchsan.common.text import printable
from torchsan.common.workers import working


class Options(Settings):
    run_dir: str | None = None
    threads: Threads = None


def run(config: Config) -> None:
    rest = copy.deepcopy(config)
    (location, _), others = take_data(rest), Options(**rest)
    if (path := location.path) is None:
        raise InputError("Name the files to prepare with data.path. See `torchsan prepare --help`.")

    with importing(others.threads):
        from torchsan.cli.reading import read, usual_store
        from torchsan.data.grouped import GroupedData

    def build() -> tuple[str, GroupedData]:
        _, options = take_data(copy.deepcopy(config))
        store = location.store or others.run_dir or str(usual_store(path, options))
        return store, read(location.replace(store=store), options)

    with working(others.threads):
        store, data = respelling(config, build)
    notes = [*data.notes, *location.ignored({"holdout": "give it to `torchsan train`"})]
    notes += others.ignored({"run_dir": "data.store names the folder"} if location.store else {})
    print(f"Prepared {data.n_rows:,} rows in {data.n_groups:,} groups.")
    print(*map(printable, notes), sep="\n")
    print(f"Fit them with: torchsan train {shlex.quote(f'data.path={store}')}")
