"""The square CRNN, Hamming OCR and EMU on 3,000 characters, beside a softmax twin and random codes.

python benchmarks/large_alphabet.py DATA RUNS [square] [emu] [hamming] [softmax] [random]

It needs CJK fonts. The alphabet is that of `chinese_lines`, filled up from `charsets/`.
"""

import argparse
from pathlib import Path

from running import fedocr, print_row, simulated

from fedocr.data.labels import read_labels

CHARACTERS = 3000
MODELS = {
    "square": ["--model", "crnn-square"],
    "emu": ["--model", "emu"],
    "hamming": ["--model", "hamming"],
    "softmax": ["--model", "hamming", "--model-options", "head=softmax"],
    "random": ["--model", "hamming", "--model-options", "codebook=random"],
}
STYLES = {
    "plain": [],
    "varied": [
        *("--size", "0.55-0.95", "--background", "0.5-1", "--contrast", "0.4-1", "--noise", 0.05),
        *("--char-width", "0.8-1.2", "--light-on-dark", 0.3, "--shadows", 0.2, "--bursts", 0.2),
    ],
}


def write_charset(data: Path, path: Path) -> None:
    """Of the test set, this takes only which characters there are."""
    files = [data / "chinese_lines" / name for name in ("train.csv", "test.csv")]
    alphabet = {char for file in files for sample in read_labels(file) for char in sample.text}
    listed = (data / "charsets" / "ppocr_keys_v1.txt").read_text(encoding="utf-8").split()
    others = [char for char in listed if "\u4e00" <= char <= "\u9fff" and char not in alphabet]
    path.write_text("\n".join(sorted([*alphabet, *others][:CHARACTERS])), encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    parser.add_argument("models", nargs="*", default=list(MODELS))
    options = parser.parse_args()
    real, runs = options.data / "chinese_lines", options.runs
    write_charset(options.data, charset := runs / "charset.txt")
    for style, flags in STYLES.items():
        if not (runs / style / "labels.csv").exists():
            lines = ["--alphabet-file", charset, "--length", "1-20", "--seed", 1000]
            fedocr("data", "synth", *lines, *flags, "--out", runs / style)
    data = ["--data", real / "train.csv", "--charset", charset, "--split", "dirichlet"]
    tests = [*(runs / style / "labels.csv" for style in STYLES), real / "test.csv"]
    print_row("model", *(f"{style} characters" for style in STYLES), "real 1-NED", "real lines")
    for name in options.models:
        model = simulated(runs / name, *data, *MODELS[name])
        *generated, last = (fedocr("evaluate", model, "--data", t, "--json").json for t in tests)
        shares = [f"{scores['char_accuracy']:.1%}" for scores in generated]
        print_row(name, *shares, f"{last['one_minus_ned']:.3f}", f"{last['line_accuracy']:.1%}")


if __name__ == "__main__":
    main()
