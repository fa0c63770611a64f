"""Table I of the GeoTRNet paper: each recipe of simulations/geotrnet, central and federated.

python benchmarks/geotrnet.py DATA RUNS [--rows plain ...] [--models NAME ...] [--workers N]

Finished runs are kept. It needs the `benchmarks` extra for the peer, PP-OCRv6 small, which reads
the first test lines of each row. Latency is from a decoded array to the text, on one thread.
"""

import argparse
import json
from itertools import product
from pathlib import Path

import cv2
from peers import PpOcr
from running import microseconds, print_row

import fedocr
from fedocr.core.images import load_image
from fedocr.run.recipe import load_recipe
from fedocr.runtime.metrics import score
from fedocr.runtime.reading import Reading
from fedocr.simulation.inputs import read_samples

RECIPES = Path(__file__).parents[1] / "simulations" / "geotrnet"
PAPER = {
    "plain": 99.91,
    "spacing": 99.03,
    "spaces": 98.95,
    "background": 99.93,
    "width": 95.55,
    "mnist": 97.65,
    "mnist-spacing": 91.51,
}
"""The percentage of characters that the paper reads right."""
ROWS = [*PAPER, "meters", "meters-spacing", "meters-warm"]
MODELS = ["geotrnet-counted", "geotrnet-counted-lstm"]
WAYS = {"central": fedocr.train, "federated": fedocr.simulate}
FIGURES = ("char_accuracy", "line_accuracy", "map", "mdp")
PEER_LINES = 200


def sources(row: str, data: Path) -> dict[str, Path]:
    if row.startswith("mnist"):
        return {"data": data / "mnist", "test": data / "mnist"}
    if row.startswith("meters"):
        return {"data": data / "meter_digits/train.csv", "test": data / "meter_digits/test.csv"}
    return {}


def report(row: str, models: list[str], data: Path, runs: Path) -> None:
    _, test = read_samples(load_recipe(RECIPES / f"{row}.toml", sources(row, data)))
    texts = [sample.text for sample in test[:PEER_LINES]]
    images = [cv2.cvtColor(load_image(sample), cv2.COLOR_GRAY2BGR) for sample in test[:PEER_LINES]]
    peer = PpOcr("".join(texts))
    readers = {m: fedocr.Recognizer.load(runs / row / m / "central/model.fedocr") for m in models}
    calls = {name: lambda r=r: r.read(images[0]) for name, r in (readers | {"peer": peer}).items()}
    latency = {name: f"{time / 1000:.2f}" for name, time in microseconds(calls).items()}
    for model in models:
        both = [json.loads((runs / row / model / way / "summary.json").read_text()) for way in WAYS]
        figures = [" / ".join(f"{100 * s['test'][name]:.3f}" for name in FIGURES) for s in both]
        size = both[0]["parameters"]
        print_row(row, model, size, PAPER.get(row, ""), *figures, latency[model])
    scores = score(texts, [Reading(peer.read(image), 1.0) for image in images])
    figures = [" / ".join(f"{100 * scores[name]:.3f}" for name in FIGURES), ""]
    print_row(row, "PP-OCRv6 small", "", "", *figures, latency["peer"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder with mnist/ and meter_digits/.")
    parser.add_argument("runs", type=Path)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=ROWS)
    parser.add_argument("--models", nargs="+", default=MODELS)
    parser.add_argument("--workers", type=int)
    given = parser.parse_args()
    # In one process, so that each network's training graphs are converted once.
    for row, model, way in product(given.rows, given.models, WAYS):
        if not ((out := given.runs / row / model / way) / "summary.json").exists():
            settings = {"model": model, "workers": given.workers, **sources(row, given.data)}
            WAYS[way](RECIPES / f"{row}.toml", out=out, resume=out.exists(), **settings)
    ways = [f"{way}: {' / '.join(FIGURES)}" for way in WAYS]
    print_row("lines", "model", "parameters", "paper", *ways, "ms")
    for row in given.rows:
        report(row, given.models, given.data, given.runs)


if __name__ == "__main__":
    main()
