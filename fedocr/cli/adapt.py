"""`fedocr adapt`."""

from pathlib import Path
from typing import Annotated

import typer

from fedocr.cli.app import app
from fedocr.cli.options import Data, Json, Model, Overwrite, Seed, SkipBad, Threads
from fedocr.cli.recipe_flags import label_flags
from fedocr.core.errors import RunError, UserError
from fedocr.core.files import copy_name, refuse_existing, refuse_inputs, write_atomic
from fedocr.core.sample import source_files
from fedocr.core.terminal import note, print_fields, print_json
from fedocr.data.options import LabelOptions

SCORES = ("line_accuracy", "char_accuracy")


@app.command()
@label_flags
def adapt(
    labels: LabelOptions,
    model: Model,
    data: Data,
    out: Annotated[Path, typer.Option(help="The adapted model's file.")],
    holdout: Annotated[
        float, typer.Option(min=0.01, max=0.5, help="The share of lines kept aside for scoring.")
    ] = 0.2,
    steps: Annotated[
        int | None, typer.Option(help="By default from the number of lines.", show_default=False)
    ] = None,
    learning_rate: Annotated[
        float | None, typer.Option(help="By default up to 0.001, lower for a good model.")
    ] = None,
    sam: Annotated[
        float | None, typer.Option(help="Radius of sharpness-aware minimization.")
    ] = None,
    proximal_mu: Annotated[
        float | None, typer.Option(help="How strongly the weights are held to the model's.")
    ] = None,
    seed: Seed = 0,
    workers: Threads = None,
    skip_bad: SkipBad = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
) -> None:
    """Personalize a model on this device's lines or frames. A worse result is not written."""
    from fedocr.core.documents import read_document
    from fedocr.core.progress import progress
    from fedocr.data.labels import read_labels
    from fedocr.models.fallback import keras_fallback
    from fedocr.runtime.modelfile import ModelFile
    from fedocr.tasks.locator.device.adapt import adapt as adapt_on_frames
    from fedocr.tasks.text.device import adapt as training
    from fedocr.training.device import device_pool
    from fedocr.training.settings import LocalSettings

    if out.is_dir():
        raise UserError(f"{out} is a folder. --out names the new model's file.")
    refuse_existing(out, overwrite)
    start = ModelFile.load(model)
    if start.weights is None:
        raise UserError(f"{model} is compressed, and can only read. Adapt its source model.")
    samples = read_labels(data, options=labels)
    refuse_inputs([out], source_files(samples, data))
    chosen = {"steps": steps, "learning_rate": learning_rate, "sam": sam, "seed": seed}
    chosen = {n: v for n, v in (chosen | {"proximal_mu": proximal_mu}).items() if v is not None}
    defaults = training.default_settings(len(samples), start).model_dump()
    settings = read_document(LocalSettings, None, defaults | chosen)
    with device_pool(workers) as pool, progress("step", settings.steps) as advance:
        result = (adapt_on_frames if start.locator else training.adapt)(
            start,
            samples,
            settings,
            holdout,
            skip_bad,
            pool,
            on_step=lambda loss: advance(f"loss {loss:.2f}"),
            tempered=learning_rate is None,
            fallback=keras_fallback,
        )
    if not result.is_worse:
        if out.exists() and out.samefile(model):
            write_atomic(copy := out.with_name(copy_name(out)), out.read_bytes())
            note(f"The model as it was is kept as {copy}.")
        result.model.save(out)
    counts = {"trained_on": result.trained_on, "held_out": result.after["lines"]}
    outcome = {"installed": not result.is_worse, "out": None if result.is_worse else str(out)}
    if as_json:
        print_json(counts | {"before": result.before, "after": result.after} | outcome)
    else:
        changes = {n: f"{result.before[n]:.4f} -> {result.after[n]:.4f}" for n in SCORES}
        print_fields(counts | changes | {"model": outcome["out"] or "not written"})
    if result.is_worse:
        raise RunError(
            f"the adapted model reads the held-out lines worse, so {out} was not written. "
            "Check the labels, or add more lines."
        )
