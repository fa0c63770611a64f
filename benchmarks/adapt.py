"""The gain from `fedocr adapt` with 30 labelled lines, on devices that the model has not seen.

    fedocr train --data DATA/meter_digits/train.csv --holdout 0.25 --warm-start-steps 0 \\
        --rounds 20 --local-steps 25 --seed 1 --out DIR/test
    python benchmarks/adapt.py DATA/meter_digits --work DIR [--draws 2] [--tune] [--init MODEL]

Each device's other lines are scored, before and after. Where `adapt` declines to install its
result, "after" is the unchanged model. With --tune the unseen devices are a quarter of those in
train.csv, and test.csv is not opened: choose settings that way.
"""

import argparse
from collections import defaultdict
from pathlib import Path

import numpy as np

import fedocr
from fedocr.core.sample import Sample
from fedocr.data.labels import read_labels, write_labels
from fedocr.runtime.modelfile import ModelFile
from fedocr.tasks.text.device.adapt import adapt, default_settings
from fedocr.training.device import device_pool

LABELLED, LEAST_SCORED = 30, 10


def by_device(samples: list[Sample]) -> dict[str, list[Sample]]:
    devices = defaultdict(list)
    for sample in samples:
        devices[str(sample.group)].append(sample)
    return dict(sorted(devices.items()))


def right(model: ModelFile, samples: list[Sample]) -> int:
    recognizer = fedocr.Recognizer(model)
    return sum(recognizer.read(sample).text == sample.text for sample in samples)


def main(options: argparse.Namespace) -> None:
    train = read_labels(options.data / "train.csv")
    if options.tune:
        unseen = dict(list(by_device(train).items())[1::4])
        train = [sample for sample in train if sample.group not in unseen]
    else:
        unseen = by_device(read_labels(options.data / "test.csv"))
    run = options.work / ("tune" if options.tune else "test")
    if not (run / "summary.json").exists():
        write_labels(options.work / "train.csv", train)
        chosen = {"init": options.init, "rounds": options.rounds}
        fedocr.simulate(data=options.work / "train.csv", split="group", out=run, **chosen)
    model = ModelFile.load(run / "model.fedocr")
    changes = {"steps": options.steps, "learning_rate": options.learning_rate}
    changes = {name: value for name, value in changes.items() if value}

    print(f"{'device':<34} scored  before   after  installed")
    rows = []
    for name, samples in unseen.items():
        if len(samples) < LABELLED + LEAST_SCORED:
            print(f"{name:<34} left out: it has only {len(samples)} lines")
            continue
        draws = []
        for seed in range(options.draws):
            shuffled = [samples[i] for i in np.random.default_rng(seed).permutation(len(samples))]
            labelled, scored = shuffled[:LABELLED], shuffled[LABELLED:]
            settings = default_settings(LABELLED, model).model_copy(update=changes | {"seed": seed})
            with device_pool(1):
                result = adapt(model, labelled, settings)
            before = right(model, scored)
            after = before if result.is_worse else right(result.model, scored)
            draws.append((len(scored), before, after, not result.is_worse))
        rows.append(np.mean(draws, axis=0))
        lines, before, after, installed = rows[-1]
        print(
            f"{name:<34} {lines:6.0f} {before / lines:7.1%} {after / lines:7.1%} {installed:10.0%}"
        )
    lines, before, after, _ = np.transpose(rows)
    total = lines.sum()
    print(f"{'all lines':<34} {total:6.0f} {before.sum() / total:7.1%} {after.sum() / total:7.1%}")
    print(f"{'mean of devices':<41} {np.mean(before / lines):7.1%} {np.mean(after / lines):7.1%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="a folder with train.csv and test.csv, with groups")
    parser.add_argument("--work", type=Path, required=True, help="keeps the federated model")
    parser.add_argument("--tune", action="store_true")
    parser.add_argument("--init", type=Path, help="a warm start to reuse")
    parser.add_argument("--rounds", type=int)
    parser.add_argument("--draws", type=int, default=5, help="choices of the labelled lines")
    parser.add_argument("--steps", type=int)
    parser.add_argument("--learning-rate", type=float)
    main(parser.parse_args())
