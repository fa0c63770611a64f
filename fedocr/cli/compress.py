"""`fedocr compress`."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from fedocr.cli.app import app
from fedocr.cli.options import Json, Model, Overwrite, SkipBad
from fedocr.cli.recipe_flags import label_flags
from fedocr.core.errors import UserError
from fedocr.core.files import refuse_existing, refuse_inputs
from fedocr.core.sample import source_files
from fedocr.core.terminal import note, print_json
from fedocr.data.options import LabelOptions

MEASURED_LINES = 2000
NOTABLE_DOUBT = 0.05


@app.command()
@label_flags
def compress(
    labels: LabelOptions,
    model: Model,
    out: Annotated[Path, typer.Option(help="The .fedocr file to write.")],
    prune: Annotated[float, typer.Option(help="The share of the weights to set to zero.")] = 0.0,
    quantize: Annotated[
        Literal["int8", "float16", "binary"] | None,
        typer.Option(help="The precision to store. By default float32."),
    ] = None,
    data: Annotated[
        Path | None, typer.Option(help="Lines to calibrate and measure on. By default, generated.")
    ] = None,
    fonts: Annotated[list[Path] | None, typer.Option(help="Fonts for generated lines.")] = None,
    as_json: Json = False,
    skip_bad: SkipBad = False,
    overwrite: Overwrite = False,
) -> None:
    """Write a smaller file that only reads, and measure it."""
    from fedocr.data.labels import read_labels
    from fedocr.release import compress as compression
    from fedocr.release.examples import labelled_examples, lines_in
    from fedocr.release.measure import measure, median_confidence
    from fedocr.runtime.modelfile import ModelFile

    if not 0 <= prune <= 0.99:
        raise UserError(f"--prune is a share from 0 to 0.99, such as 0.8, not {prune:g}.")
    source = ModelFile.load(model)
    if out.exists() and out.samefile(model):
        raise UserError("--out is the model itself, whose weights would be lost. Choose another.")
    refuse_existing(out, overwrite, fonts or [])
    if data:
        samples = read_labels(data, options=labels)
        refuse_inputs([out], source_files(samples, data))
        examples = labelled_examples(source, samples, skip_bad).sample(MEASURED_LINES)
        lines = lines_in(examples, source)
    else:
        lines = compression.generated_lines(source.spec, MEASURED_LINES // 2, 0, fonts or [])
        examples = lines
    compression.compress(source, quantize or "float32", prune, lines).save(out)
    before, after = (measure(path, examples, whole=bool(data)) for path in (model, out))
    if as_json:
        print_json({"measured_on": str(data or "generated"), "before": before, "after": after})
    else:
        print(f"{'':14}{'before':>10}{'after':>10}")
        for name in before:
            shown = (f"{x:.4f}" if isinstance(x, float) else x for x in (before[name], after[name]))
            print(f"{name:14}" + "".join(f"{value:>10}" for value in shown))
    if source.locator and not data:
        note("Only the recognizer was measured. To measure both, name labelled frames with --data.")
    was, now = (median_confidence(path, lines) for path in (model, out))
    if was - now > NOTABLE_DOUBT:
        note(
            f"The median confidence fell from {was:.2f} to {now:.2f}. Lower any threshold on it, "
            "such as watch's min_confidence. `fedocr evaluate` shows what each one accepts."
        )
    lost = before["line_accuracy"] - after["line_accuracy"]
    if source.precision == "binary":
        note("This model is binary already, so only what it needs for training was left out.")
    elif lost > 0.01 or quantize == "binary":
        flags = [f"--prune {prune:g}"] * bool(prune)
        flags += [f"--quantize {quantize}"] * (quantize in ("int8", "binary"))
        cure = f" Training for it wins most of that back: simulate --init MODEL {' '.join(flags)}"
        note(
            f"Compressing in one shot cost {100 * lost:.1f} points of line accuracy on "
            f"{'these' if data else 'generated'} lines." + cure * (lost > 0.01 and bool(flags))
        )
