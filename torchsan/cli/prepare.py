"""`torchsan prepare`: build the on-disk store ahead of time."""

import shlex

from torchsan.cli.config import Config, ReadsData, importing
from torchsan.common.errors import InputError
from torchsan.common.text import printable
from torchsan.common.workers import worker_pool


def run(config: Config) -> None:
    options = ReadsData.parse(config)
    if options.data.path is None:
        raise InputError("Name the files to prepare with data.path. See `torchsan prepare --help`.")
    unused = options.data.ignored({"holdout": "give it to `torchsan train`"})
    if options.data.store:
        unused += options.ignored({"run_dir": "data.store names the folder"})
    else:
        config["data"]["store"] = options.run_dir

    with importing(options.threads):
        from torchsan.cli.reading import read_as_typed

    with worker_pool(options.threads):
        _, data = read_as_typed(ReadsData, config, always_store=True)
    print(f"Prepared {data.n_rows:,} rows in {data.n_groups:,} groups.")
    print(*map(printable, [*data.notes, *unused]), sep="\n")
    print(f"Fit them with: torchsan train {shlex.quote(f'data.path={data.folder}')}")
