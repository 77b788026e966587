"""`torchsan train`: read the data, fit, and fill the run folder."""

import shlex
import shutil
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from torchsan.cli import requeueing, run_folder, sweeps
from torchsan.cli.config import Config, Training, allow_user_modules, importing
from torchsan.cli.inheritance import inherit
from torchsan.cli.run_folder import CHECKPOINT
from torchsan.common.files import atomic, recover, user_path
from torchsan.common.team import Team, reading_together
from torchsan.data.holding.spec import PACKAGE_PREFIX, ExtensibleRecipe
from torchsan.formats.config import with_public_names
from torchsan.formats.fit import MANIFEST, RUN_SUBFOLDER
from torchsan.inference.runtime import launch
from torchsan.metaclusters.settings import Design, Metaclusters

if TYPE_CHECKING:
    from torchsan.cli.writing import RunWriter
    from torchsan.data.grouped import GroupedData
    from torchsan.inference.job import CheckpointWriter
    from torchsan.inference.runtime.processes import Processes
    from torchsan.pipeline import Task
    from torchsan.pipeline.preparing import Problem
    from torchsan.results.result import FitResult


def run(config: Config) -> sweeps.Entry | None:
    allow_user_modules()
    resume = requeueing.run_to_resume(config)
    automatic = config["resume"] == requeueing.AUTO
    # A requeued job repeats its whole command, so it inherits no keys from the earlier config.
    inherited = inherit(config | {"resume": None if automatic else resume})
    return run_as_given(inherited | {"resume": resume}, automatic)


def run_as_given(config: Config, automatic: bool) -> sweeps.Entry | None:
    """`automatic` says that `resume=auto` chose whether to resume."""
    options = Training.parse(config)
    resume = options.resume
    if resume is not None and (Path(resume) / "summary.json").exists():
        if automatic:
            run_folder.check_same_results(Path(resume), _to_save(config))
        again = shlex.quote(f"init_from={resume}")
        print(f"{resume} has already finished. To go on with new data, use {again}.")
        return None
    in_place = resume is not None and (
        options.run_dir is None or user_path(options.run_dir).resolve() == Path(resume).resolve()
    )
    folder = None if in_place else run_folder.choose(options.run_dir)

    threads = options.threads or launch.own_cores()
    with importing(threads):
        import torchsan.pipeline
        import torchsan.report.tensorboard  # noqa: F401
        from torchsan.inference.runtime.threads import threaded

    with threaded(threads):
        return train(config, folder, in_place)


def train(config: Config, wanted: Path | None, in_place: bool) -> sweeps.Entry | None:
    """Fit into the `wanted` folder, or `in_place` in the interrupted run's own.

    A sweep's job returns its entry in the leaderboard.
    """
    from torchsan import pipeline
    from torchsan.backends.selection import using
    from torchsan.cli.shared_writing import rows_by_others
    from torchsan.cli.writing import RunWriter
    from torchsan.inference.runtime.processes import sharing
    from torchsan.io.loading import load
    from torchsan.report import terminal

    options = Training.parse(config)
    method = options.inference
    with (
        sharing(options.device, method.precision, options.timeout_seconds) as shared,
        using(method.backend),
    ):
        processes, device, device_notes = shared
        earlier = None if options.init_from is None else load(options.init_from)
        options, all_rows = _read(config, earlier, processes)
        data = all_rows
        held_out = None
        if options.data.holdout is not None:
            data, held_out = all_rows.split(options.data.holdout, options.seed)
        problem = pipeline.prepare(_task(options, data, held_out, device, earlier))

        processes.gather(None)  # wait until every rank has checked that the folder is free
        folder, finished = processes.on_rank_zero(
            lambda: _open_folder(config, wanted, in_place, problem.uncorrected)
        )
        checkpoints = pipeline.checkpoints_for(problem, folder / CHECKPOINT)
        assert checkpoints is not None
        if not processes.leads:
            if not finished:
                _assist(problem, checkpoints, processes)
            return None

        for note in device_notes:
            terminal.say(note)
        terminal.describe_data(data.replace(notes=data.notes + problem.notes))
        afresh = options.resume is not None and not finished and not checkpoints.path.exists()
        if finished:
            terminal.say(f"{options.resume} holds its finished fit, so only its files are written.")
        elif afresh:
            terminal.say(f"{options.resume} holds no checkpoint, so the fit starts afresh.")
        elif options.resume is not None:
            terminal.say(f"Going on from the checkpoint in {options.resume}.")

        def save_checkpoint() -> bool:
            checkpoints.flush()
            return checkpoints.path.exists()

        with (
            _resumable(folder),
            requeueing.on_warning_signal(save_checkpoint),
            closing(RunWriter(folder, options.output, sweeps.log_folder(folder), afresh)) as writer,
            terminal.ProgressBar() as bar,
        ):
            if finished:
                fit = _cut_as_asked(load(folder), options.metaclusters, problem.design)
            else:
                inferred = pipeline.infer(problem, [writer.board, bar], checkpoints, bar.announce)
                fit = pipeline.summarise(problem, pipeline.cluster(problem, inferred))
            bar.announce("writing the results")
            drawn = writer.start_drawing(fit)
            rows_path = writer.path_of("observations")
            with rows_by_others(fit, rows_path, Team() if finished else processes) as are_shared:
                writer.results(fit, with_rows=not are_shared)
                _write_optional_tables(fit, problem, options, writer)
            bar.announce("finishing the report")
            scores = {} if held_out is None else writer.score(fit, held_out, device)
            writer.finish(fit, drawn(), scores)
    checkpoints.path.unlink(missing_ok=True)
    writer.describe(fit)
    if not sweeps.in_sweep():
        return None
    return sweeps.entry_of(
        fit, scores, folder, sweeps.problem_of(all_rows, fit, options.data.holdout)
    )


def _assist(problem: "Problem", checkpoints: "CheckpointWriter", processes: "Processes") -> None:
    """Take this process's share of every pass. Rank 0 shows progress and writes all else."""
    from torchsan import pipeline
    from torchsan.cli.shared_writing import write_own_rows

    inferred = pipeline.infer(problem, (), checkpoints)
    write_own_rows(pipeline.summarise(problem, pipeline.cluster(problem, inferred)), processes)


def _task(
    options: Training,
    data: "GroupedData",
    held_out: "GroupedData | None",
    device: str,
    earlier: "FitResult | None",
) -> "Task":
    from torchsan.pipeline import Task
    from torchsan.results.summaries.sheet_columns import checked_design

    return Task(
        model=options.with_kernel(options.model),
        data=data,
        method=options.method_for(data.n_rows),
        seed=options.seed,
        device=device,
        init_from=earlier,
        keep_numbers=options.keep_numbers,
        forget=options.forget,
        checkpoint=None if options.resume is None else Path(options.resume) / CHECKPOINT,
        checkpoint_seconds=options.checkpoint_seconds,
        held_out=held_out,
        metaclusters=options.metaclusters,
        design=checked_design(options.tests, data.facts),
    )


def _write_optional_tables(
    fit: "FitResult", problem: "Problem", options: Training, writer: "RunWriter"
) -> None:
    from torchsan.results.labelled import feature_blocks
    from torchsan.results.prediction import probability_blocks

    if options.output.corrected:
        writer.table("corrected", feature_blocks(problem.data.original_rows))
    if options.output.probabilities:
        rows = problem.uncorrected.original_rows
        writer.table("probabilities", probability_blocks(fit, rows))
    writer.fcs(fit, options.data.path)


@contextmanager
def _resumable(folder: Path) -> Iterator[None]:
    """Give an interruption a message that says how to go on."""
    try:
        yield
    except KeyboardInterrupt:
        again = shlex.quote(f"resume={folder}")
        if (folder / CHECKPOINT).exists():
            message = f"Stopped, with the latest checkpoint saved. Go on with {again}"
        else:
            message = f"Stopped before the first checkpoint. Start it again with {again}"
        raise KeyboardInterrupt(message) from None


def _read(
    config: Config, earlier: "FitResult | None", processes: "Processes"
) -> tuple[Training, "GroupedData"]:
    from torchsan.cli.reading import read_as_typed

    like = None
    if earlier and earlier.recipe and not earlier.recipe.is_of_arrays:
        like = ExtensibleRecipe(**dict(earlier.recipe))
    with reading_together(processes):
        return read_as_typed(Training, config, like)


def _to_save(config: Config) -> Config:
    """The config with absolute paths, so that it means the same from any working folder."""
    config = with_public_names(config)
    data = config["data"]
    paths = [(data, key) for key in ("path", "store", "sample_sheet", "vectors")]
    for values, key in *paths, (config, "init_from"):
        if values.get(key) is not None and not str(values[key]).startswith(PACKAGE_PREFIX):
            values[key] = str(user_path(str(values[key])).absolute())
    return config


def _cut_as_asked(fit: "FitResult", wanted: Metaclusters, design: Design) -> "FitResult":
    """A number that is not asked for anew is left alone, and with it the merges and names."""
    from torchsan.results.editing import recut

    changes = {level: count for level, count in wanted if count != getattr(fit.cuts.asked, level)}
    return recut(fit, **changes, block=design.block or "", adjust=design.adjust)


def _open_folder(
    config: Config, wanted: Path | None, in_place: bool, data: "GroupedData"
) -> tuple[Path, bool]:
    """The run's folder, and whether it already holds the fit of these rows."""
    from torchsan.io.folder import is_saved_fit
    from torchsan.io.loading import load

    resume = config["resume"]
    config = _to_save(config)
    if in_place:
        saved = Path(resume) / RUN_SUBFOLDER
        recover(saved, MANIFEST)
        is_fitted = is_saved_fit(saved)
        if is_fitted:
            run_folder.check_fit_is_kept(Path(resume), config, load(saved).is_of(data))
        return run_folder.reopen(Path(resume), config, is_fitted), is_fitted
    folder = run_folder.claim(wanted, config)
    if resume is not None and (Path(resume) / CHECKPOINT).exists():
        with atomic(folder / CHECKPOINT) as scratch:
            shutil.copyfile(Path(resume) / CHECKPOINT, scratch)
    return folder, False
