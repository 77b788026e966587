"""`torchsan prepare`: build the on-disk store ahead of time."""

import shlex

from torchsan.cli.config import Config, take_data
from torchsan.errors import InputError
from torchsan.settings import Settings


class Options(Settings):
    run_dir: str | None


def run(config: Config) -> None:
    location, options = take_data(config)
    run_dir = Options(**config).run_dir
    if location.path is None:
        raise InputError("Name the files to prepare with data.path. See `torchsan prepare --help`.")

    from torchsan.cli.reading import read, usual_store

    store = location.store or run_dir or str(usual_store(location.path, options))
    data = read(location.replace(store=store), options)
    print(f"Prepared {data.n_rows:,} rows in {data.n_groups:,} groups.", *data.notes, sep="\n")
    print(f"Fit them with: torchsan train {shlex.quote(f'data.path={store}')}")
