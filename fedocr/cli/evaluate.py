"""`fedocr evaluate`."""

from fedocr.cli.app import app
from fedocr.cli.options import Beam, Corrector, Data, Json, Model, Pattern, SkipBad, Words
from fedocr.cli.recipe_flags import label_flags
from fedocr.core.terminal import print_fields, print_json
from fedocr.data.options import LabelOptions


@app.command()
@label_flags
def evaluate(
    labels: LabelOptions,
    model: Model,
    data: Data,
    as_json: Json = False,
    beam: Beam = None,
    pattern: Pattern = None,
    words: Words = None,
    corrector: Corrector = True,
    skip_bad: SkipBad = False,
) -> None:
    """Score a model on labelled lines, or one with a locator on whole frames."""
    from fedocr.core.boxes import LineLoader
    from fedocr.core.wordlist import is_utf8
    from fedocr.data.frames import decoded_frames
    from fedocr.data.labels import read_labels
    from fedocr.data.lines import decoded
    from fedocr.runtime.metrics import score
    from fedocr.runtime.recognizer import Recognizer

    # --encoding may mean just the labels.
    listed_in = None if not words or is_utf8(words) else labels.encoding
    recognizer = Recognizer.load(
        model, beam=beam, pattern=pattern, words=words, corrector=corrector, encoding=listed_in
    )
    texts, readings = [], []
    samples = read_labels(data, part="test", options=labels)
    if recognizer.model.locator:
        images = decoded_frames(samples, skip_bad)
    else:
        images = decoded(samples, skip_bad, LineLoader(recognizer.model.spec.grey))
    for sample, image in images:
        texts.append(sample.text)
        readings.append(recognizer.read(image))
    scores = score(texts, readings)
    if as_json:
        print_json(scores)
        return
    acceptance, bands = scores.pop("acceptance"), scores.pop("calibration")
    print_fields(scores)
    print("\nconfidence      lines  mean confidence  line_accuracy")
    for row in bands:
        band = f"{row['from']:.2f} to {row['to']:.2f}  {row['lines']:7}"
        print(f"{band}  {row['confidence']:15.4f}  {row['line_accuracy']:13.4f}")
    print("\naccepted  at confidence  line_accuracy")
    for row in acceptance:
        print(f"{row['accepted']:8.1%}  {row['threshold']:13.4f}  {row['line_accuracy']:13.4f}")
