"""`torchsan simulate`: write a simulated table."""

import shlex

from torchsan.cli import run_folder
from torchsan.cli.config import Config, Output, Seed, section
from torchsan.common.settings import Settings
from torchsan.common.text import plural
from torchsan.data.designs import Design


class Options(Settings):
    seed: Seed
    run_dir: str | None


def run(config: Config) -> None:
    rest = dict(config)
    output = Output(**section(rest, "output"))
    options = Options(**{key: rest.pop(key) for key in Options.model_fields})
    design = Design(**rest)
    folder = run_folder.choose(options.run_dir)

    from torchsan.cli.writing import write_table
    from torchsan.data.simulate import simulate

    simulation = simulate(seed=options.seed, **dict(design))
    folder = run_folder.claim(folder, config)
    path = write_table(simulation.table(), folder / f"simulation.{output.format}")
    rows, groups = len(simulation.values), len(simulation.group_clusters)
    print(f"Wrote {plural(rows, 'row')} in {plural(groups, 'group')} to {path}")
    print(f"Fit them with: torchsan train {shlex.quote(f'data.path={path}')} data.group=group")
