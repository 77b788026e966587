"""`torchsan predict`: apply a saved fit to a new table."""

from torchsan.cli import run_folder
from torchsan.cli.config import Config, Device, LoadsFit, Output, ReadsData, importing
from torchsan.common.errors import InputError, codes_of


class Options(LoadsFit, ReadsData):
    all_new: bool
    impute: bool = False
    device: Device
    output: Output

    def reading_options(self) -> Config:
        defaults = {"missing": "marginalize"} if self.impute else {}
        return defaults | self.data.reading_options()

    def in_place(self) -> bool | None:
        return self.data.in_place


def run(config: Config) -> None:
    options = Options.parse(config)
    output = options.output
    if options.data.path is None:
        raise InputError("Name the new table with data.path. See `torchsan predict --help`.")
    folder = run_folder.choose(options.run_dir)

    with importing(options.threads):
        from torchsan.api.fit import Fit
        from torchsan.api.prediction import Prediction
        from torchsan.cli.reading import read_as_typed
        from torchsan.cli.writing import write_json, write_table
        from torchsan.data.conform import conform
        from torchsan.inference.runtime.threads import threaded
        from torchsan.report import terminal
        from torchsan.results.prediction import predict, probability_blocks

    with threaded(options.threads):
        fit = options.load()
        like = None if fit.recipe is None or fit.recipe.is_of_arrays else fit.recipe
        _, data = read_as_typed(Options, config, like)
        terminal.describe_data(data)
        rows = conform(data, fit.feature_names, fit.recipe)
        predicted = predict(fit, rows, options.all_new, options.impute, device=options.device)
    prediction = Prediction(predicted)
    folder = run_folder.claim(folder, config)
    write_table(prediction.groups(), folder / f"groups.{output.format}")
    write_table(prediction.observation_blocks(), folder / f"observations.{output.format}")
    write_table(prediction.composition(), folder / f"composition.{output.format}")
    write_table(prediction.embedding(), folder / f"embedding.{output.format}")
    if output.corrected:
        write_table(Fit(fit).corrected(data), folder / f"corrected.{output.format}")
    if output.probabilities:
        blocks = probability_blocks(fit, rows, options.all_new)
        write_table(blocks, folder / f"probabilities.{output.format}")
    if output.fcs:
        prediction.write_fcs(options.data.path, folder / "fcs")
    summary = {
        "n_rows": prediction.n_rows,
        "n_groups": prediction.n_groups,
        "n_new_groups": int((~prediction.known).sum()),
        "mean_log_density": prediction.mean_log_density,
        "notes": [*data.notes, *prediction.notes],
        "warnings": list(prediction.warnings),
        "warning_codes": codes_of(prediction.warnings),
        "training_log_density": prediction.training_log_density,
    }
    write_json(summary, folder / "summary.json")
    terminal.describe_prediction(predicted, folder)
