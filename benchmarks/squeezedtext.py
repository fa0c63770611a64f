"""SqueezedText's accuracy: beside its twin, with and without its corrector, and on scene words.

python benchmarks/squeezedtext.py DATA RUNS [digits] [receipts] [words] [thresholds]

`words` and `thresholds` need an English word list, such as Debian's `wamerican`.
"""

import argparse
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
from running import print_row, simulated

from fedocr import Recognizer
from fedocr.core.sample import Sample
from fedocr.data.labels import read_labels, write_labels
from fedocr.data.lines import Lines
from fedocr.data.synth.source import GeneratedLines, digit_stickers
from fedocr.runtime.metrics import aligned
from fedocr.runtime.modelfile import ModelFile
from fedocr.runtime.reading import Box
from fedocr.runtime.search import Constraint

DICTIONARY = Path("/usr/share/dict/words")
LONGEST_WORD, LEXICON = 14, 50
LINES = 1000
UNSEEN = [0, 1000]
"""A seed that no run draws lines from."""


def share_right(recognizer: Recognizer, samples: list[Sample], form=str) -> str:
    return f"{np.mean([form(recognizer.read(s).text) == form(s.text) for s in samples]):.1%}"


def both_ways(model: Path, samples: list[Sample], form=str) -> list[str]:
    return [share_right(Recognizer.load(model, corrector=c), samples, form) for c in (False, True)]


def generated(source: GeneratedLines) -> list[Sample]:
    rng = np.random.default_rng(UNSEEN)
    drawn = (source.draw(rng) for _ in range(LINES))
    return [Sample("generated", text, fetch=line.copy) for line, text in drawn]


def digits(data: Path, runs: Path) -> None:
    print_row("model", "lines", "without a corrector", "as trained")
    for name, flags in {"digits": [], "digits-twin": ["--model-options", "binary=false"]}.items():
        model = simulated(runs / name, "--model", "squeezedtext", *flags)
        every_style = generated(GeneratedLines(ModelFile.load(model).spec))
        print_row(name, "stickers", *both_ways(model, list(digit_stickers(LINES, UNSEEN))))
        print_row(name, "every style", *both_ways(model, every_style))


def receipts(data: Path, runs: Path) -> None:
    folder = data / "receipt_amounts"
    flags = ["--data", folder / "train.csv", "--split", "group", "--model", "squeezedtext"]
    model = simulated(runs / "receipts", *flags)
    print_row("receipts", "test", *both_ways(model, read_labels(folder / "test.csv")))


def plain(text: str) -> str:
    return re.sub("[^A-Za-z0-9]", "", text)


def scored(text: str) -> str:
    """As the papers score scene words."""
    return plain(text).lower()


def cases(words: list[str]) -> list[str]:
    return sorted({case(word) for word in words for case in (str.lower, str.upper, str.capitalize)})


def english() -> list[str]:
    return cases([w for w in DICTIONARY.read_text().split() if w == plain(w) and len(w) <= 10])


def word_model(data: Path, runs: Path) -> Path:
    """Its clients hold `iiit5k`'s training words."""
    samples = [replace(s, text=plain(s.text)) for s in read_labels(data / "iiit5k" / "train.csv")]
    write_labels(runs / "words.csv", [s for s in samples if 0 < len(s.text) <= LONGEST_WORD])
    (runs / "words.txt").write_text("\n".join(english()))
    flags = ["--data", runs / "words.csv", "--words", runs / "words.txt", "--clients", 10]
    return simulated(runs / "words", *flags, "--model", "squeezedtext-words")


def with_lexicons(model: ModelFile, samples: list[Sample]) -> str:
    """The sets' own lexicons are not at hand, so each is the label and 49 others of the set."""
    rng, labels, right = np.random.default_rng(0), sorted({scored(s.text) for s in samples}), 0
    for sample in samples:
        others = [w for w in rng.choice(labels, LEXICON, False) if w != scored(sample.text)]
        lexicon = Constraint.from_words(cases([scored(sample.text), *others[: LEXICON - 1]]))
        right += scored(Recognizer(model, None, lexicon).read(sample).text) == scored(sample.text)
    return f"{right / len(samples):.1%}"


def words(data: Path, runs: Path) -> None:
    path = word_model(data, runs)
    model = ModelFile.load(path)
    print_row("set", "without a corrector", "as trained", "front end and 50 words")
    source = GeneratedLines(model.spec, words=english())
    print_row("generated", *both_ways(path, generated(source), scored), "")
    numbers = GeneratedLines(replace(model.spec, alphabet="0123456789", max_length=8))
    print_row("random digits", *both_ways(path, generated(numbers), scored), "")
    for name in ("iiit5k", "svt"):
        samples = [s for s in read_labels(data / name / "test.csv") if scored(s.text)]
        listed = with_lexicons(model.without_corrector(), samples[:: -(-len(samples) // LINES)])
        print_row(name, *both_ways(path, samples, scored), listed)


def overlap(found: Box, true: tuple[int, int, int, int]) -> float:
    x, y, width, height = true
    across = min(found.x + found.width, x + width) - max(found.x, x)
    down = min(found.y + found.height, y + height) - max(found.y, y)
    shared = max(across, 0) * max(down, 0)
    return shared / (found.width * found.height + width * height - shared)


def box_counts(recognizer: Recognizer, source: GeneratedLines, least: float = 0.0) -> np.ndarray:
    """Characters right, found and true. As in the paper, a right one overlaps one of its class."""
    rng, counts = np.random.default_rng(UNSEEN), np.zeros(3)
    for line, text in (source.draw_marked(rng) for _ in range(LINES // 2)):
        free = list(recognizer.read(line.image).boxes or ())
        counts += 0, len(free), len(text)
        for char, true in zip(text, line.boxes, strict=True):
            alike = (b for b in free if b.character.lower() == char.lower())
            if match := next((b for b in alike if overlap(b, true) > least), None):
                free.remove(match)
                counts[0] += 1
    return counts


def text_counts(recognizer: Recognizer, lines: Lines) -> np.ndarray:
    """The same for real lines, which have no boxes, along a cheapest edit path."""
    counts = np.zeros(3)
    for line, label in zip(lines, map(scored, lines.texts), strict=True):
        text = scored(recognizer.read_line(line).text)
        counts += sum(a == b for a, b in aligned(label, text)), len(text), len(label)
    return counts


def figures(counts: np.ndarray) -> str:
    right, found, true = counts
    return f"{right / max(found, 1):.2f} / {right / true:.2f} / {2 * right / (found + true):.2f}"


def thresholds(data: Path, runs: Path) -> None:
    """Precision, recall and F-score of the front end."""
    paths = simulated(runs / "digits", "--model", "squeezedtext"), word_model(data, runs)
    models = [ModelFile.load(path).without_corrector() for path in paths]
    sources = GeneratedLines(models[0].spec), GeneratedLines(models[1].spec, words=english())
    real = Lines.load(read_labels(data / "iiit5k" / "test.csv"), models[1].spec)
    print_row("threshold", "generated digits", "generated words", "iiit5k", "digits, IoU over 0.5")
    for threshold in (0.1, 0.3, 0.5, 0.7, 0.9):
        specs = [replace(m.spec, options=m.spec.options | {"threshold": threshold}) for m in models]
        readers = [Recognizer(replace(m, spec=spec)) for m, spec in zip(models, specs, strict=True)]
        counts = [*map(box_counts, readers, sources), text_counts(readers[1], real)]
        counts.append(box_counts(readers[0], sources[0], 0.5))
        print_row(threshold, *map(figures, counts))


def main() -> None:
    parts = {part.__name__: part for part in (digits, receipts, words, thresholds)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options.data, options.runs)


if __name__ == "__main__":
    main()
