"""A training run: read the data, fit, and fill the run folder."""

from contextlib import closing
from pathlib import Path

from torchsan.cli import run_folder
from torchsan.cli.train import Request
from torchsan.cli.writing import write_json, write_table
from torchsan.data.reader import read_table
from torchsan.data.simulate import simulate
from torchsan.fitting import fit
from torchsan.report import terminal
from torchsan.report.tensorboard import TensorBoard


def train(request: Request, folder: Path | None) -> None:
    path, options = request.location.path, request.options
    data = simulate().data if path is None else read_table(path, **request.reading)
    terminal.describe_data(data)
    folder = run_folder.claim(folder, request.config)
    with closing(TensorBoard(folder)) as board:
        with terminal.ProgressBar() as bar:
            result = fit(
                request.model,
                data,
                request.method,
                seed=options.seed,
                device=options.device,
                monitors=[board, bar],
            )
        result.save(folder / "fit")
        tables = {
            "groups": result.groups(),
            "observations": result.observation_blocks(),
            "atoms": result.atoms(),
            "weights": result.weights(),
        }
        for name, table in tables.items():
            write_table(table, folder / f"{name}.{request.output.format}")
        board.finish(result)
        write_json(result.summary(), folder / "summary.json")
    terminal.describe_fit(result, folder)
