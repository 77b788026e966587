"""`torchsan simulate`: write a simulated table."""

import shlex

from torchsan.cli import run_folder
from torchsan.cli.config import Command, Config, Output, Seed
from torchsan.common.text import plural
from torchsan.data.designs import Design


class Options(Command):
    seed: Seed
    output: Output


def run(config: Config) -> None:
    options = Options.parse({key: config[key] for key in Options.model_fields})
    design = Design(**{key: config[key] for key in config if key not in Options.model_fields})
    folder = run_folder.choose(options.run_dir)

    from torchsan.cli.writing import write_table
    from torchsan.data.simulate import simulate

    simulation = simulate(seed=options.seed, **dict(design))
    folder = run_folder.claim(folder, config)
    path = write_table(simulation.table(), folder / f"simulation.{options.output.format}")
    rows = plural(len(simulation.values), "row")
    groups = plural(len(simulation.group_clusters), "group")
    print(f"Wrote {rows} in {groups} to {path}")
    print(f"Fit them with: torchsan train {shlex.quote(f'data.path={path}')} data.group=group")
