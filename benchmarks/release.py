"""What compression costs, and what adversarial training gains. Every figure is of a written file.

python benchmarks/release.py DATA RUNS int8|small|binary|robust-0.1|robust-0.3|robust-meter ...

`int8` takes the models that accuracy.py left in RUNS, and `robust-meter` trains on `watermeter`.
The others train on eight-digit MNIST stickers, each by one writer; no test writer is among the
training ones.
"""

import argparse
from functools import partial
from pathlib import Path

from running import fedocr, print_row, simulated

RECIPES = Path(__file__).parent.parent / "simulations"
CLEAN = ["--clients", 10, "--split", "group", "--rounds", 60, "--rehearsal", 0]
ATTACKED_LINES = 250
SHORT_START = ["--warm-start-steps", 1500]
"""With 12,000 handwritten lines at hand, printed ones need only set the model going."""


def show(name: str, model: Path, test: Path) -> None:
    scores = fedocr("evaluate", model, "--data", test, "--json").json
    info = fedocr("info", model, "--json").json
    print_row(
        name,
        f"{info['parameters']} parameters",
        f"{info['bytes']} bytes",
        f"{info['sparsity']:.0%} zeros",
        f"{scores['line_accuracy']:.1%} of lines",
        f"{scores['char_accuracy']:.2%} of characters",
    )


def compressed(model: Path, name: str, *flags: object) -> Path:
    out = model.with_name(f"{name}.fedocr")
    fedocr("compress", model, *flags, "--out", out, "--overwrite")
    return out


def int8(data: Path, runs: Path) -> None:
    for name in ("watermeter", "receipt_amounts"):
        model, test = runs / name / "model.fedocr", data / name / "test.csv"
        show(f"{name}, float32", model, test)
        show(f"{name}, int8", compressed(model, "int8", "--quantize", "int8"), test)


def stickers(data: Path, runs: Path) -> tuple[Path, Path]:
    for part, count in (("train", 12_000), ("t10k", 2_000)):
        if not (runs / f"stickers-{part}" / "labels.csv").exists():
            source = data / "mnist" / f"{part}-images-idx3-ubyte.gz"
            fedocr("data", "compose", source, "--count", count, "--out", runs / f"stickers-{part}")
    return runs / "stickers-train", runs / "stickers-t10k"


def simulate(data: Path, runs: Path, name: str, *flags: object) -> Path:
    return simulated(runs / f"stickers-{name}", *flags, "--data", stickers(data, runs)[0])


def small(data: Path, runs: Path) -> None:
    test, recipe = stickers(data, runs)[1], RECIPES / "small.toml"
    dense = simulate(data, runs, "dense", recipe, *SHORT_START)
    show("float32", dense, test)
    show(
        "80% sparse and int8, one shot",
        compressed(dense, "sparse", "--prune", 0.8, "--quantize", "int8"),
        test,
    )
    show("binary, one shot", compressed(dense, "binary", "--quantize", "binary"), test)
    onward = [recipe, "--init", dense]
    sparse = simulate(data, runs, "sparse", *onward, "--prune", 0.8)
    show(
        "80% sparse over rounds, then int8", compressed(sparse, "int8", "--quantize", "int8"), test
    )
    binary = simulate(data, runs, "binary", *onward, "--quantize", "binary")
    show("binary over rounds", binary.parent / "release" / "binary.fedocr", test)
    attack("undefended", dense, test, "0.3/255", 0.1, 0.3)


def clean_default(data: Path, runs: Path) -> Path:
    return simulate(data, runs, "clean", *CLEAN, *SHORT_START)


def binary_default(data: Path, runs: Path) -> None:
    clean, test = clean_default(data, runs), stickers(data, runs)[1]
    show("default model, float32", clean, test)
    binary = simulate(data, runs, "binary-default", *CLEAN, "--init", clean, "--quantize", "binary")
    show("default model, binary over rounds", binary.parent / "release" / "binary.fedocr", test)


def robust(data: Path, runs: Path, eps: str) -> None:
    test, recipe = stickers(data, runs)[1], RECIPES / "adversarial.toml"
    model = simulate(data, runs, f"robust-{eps}", recipe, "--adversarial", eps)
    show(f"trained at eps {eps}", model, test)
    attack(f"trained at eps {eps}", model, test, eps)


def robust_meter(data: Path, runs: Path) -> None:
    train, test = (data / "watermeter" / f"{part}.csv" for part in ("train", "test"))
    for name, flags in (("watermeter", []), ("watermeter-robust", ["--adversarial", 0.0314])):
        model = simulated(runs / name, "--data", train, "--split", "dirichlet", *flags)
        show(name, model, test)
        attack(name, model, test, "4/255", "8/255")


def attack(name: str, model: Path, test: Path, *sizes: object) -> None:
    flags = ["--eps", *sizes, "--lines", ATTACKED_LINES, "--json"]
    for row in fedocr("attack", model, "--data", test, *flags).json["results"]:
        shares = f"{row['char_accuracy']:.1%} of characters", f"{row['line_accuracy']:.1%} of lines"
        print_row(name, row["attack"], f"eps {row['eps']:.4g}", *shares)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("runs", type=Path)
    parts = {"int8": int8, "small": small, "binary": binary_default, "robust-meter": robust_meter}
    parts |= {f"robust-{eps}": partial(robust, eps=eps) for eps in ("0.1", "0.3")}
    parser.add_argument("parts", nargs="+", choices=parts)
    options = parser.parse_args()
    for part in options.parts:
        parts[part](options.data, options.runs)


if __name__ == "__main__":
    main()
