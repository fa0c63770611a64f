"""What up to 10,000 simulated clients cost, and a round on Ray.

python benchmarks/scale.py RUNS [many] [engines]

`engines` needs the `cluster` extra. Times are on the clock, so they need a quiet machine. The peak
memory is that of one process, without the forks or Ray's workers.
"""

import argparse
import json
from pathlib import Path
from statistics import median

from running import Finished, fedocr, print_row

ROUNDS = 20
PLAIN = {"warm_start_steps": 0, "holdout": 0, "strategy": "fedavg", "optimizer": "adam"}


def lines_for(runs: Path, clients: int) -> Path:
    count = max(3000, 10 * clients)
    if not (labels := runs / f"lines-{count}" / "labels.csv").exists():
        fedocr("data", "synth", "--count", count, "--length", 8, "--out", labels.parent)
    return labels


def settings_for(runs: Path, clients: int, cohort: int, **changes: object) -> dict:
    sizes = {"clients": clients, "clients_per_round": cohort, "rounds": ROUNDS}
    return {"data": lines_for(runs, clients), "out": runs / "scale"} | sizes | PLAIN | changes


def run(settings: dict) -> tuple[Finished, list[dict]]:
    flags = [word for name, v in settings.items() for word in (f"--{name.replace('_', '-')}", v)]
    done = fedocr("simulate", *flags, "--overwrite")
    return done, list(map(json.loads, (settings["out"] / "rounds.jsonl").read_text().splitlines()))


def print_costs(runs: Path, clients: int, cohort: int, **changes: object) -> None:
    done, rounds = run(settings_for(runs, clients, cohort, local_steps=2, **changes))
    seconds = median(record["seconds"] for record in rounds)
    each = f"{1000 * seconds / cohort:.2f} ms", f"{rounds[0]['bytes_up'] // cohort:,} B"
    totals = f"{done.seconds:.0f} s", f"{done.peak_mb:,.0f} MB"
    print_row(changes.get("engine", "local"), clients, cohort, f"{seconds:.3f} s", *each, *totals)


def many(runs: Path) -> None:
    print_row("engine", "clients", "a round", "round", "each", "up", "whole run", "peak memory")
    for clients, cohort, rounds in (
        (1000, 10, 20),
        (1000, 100, 20),
        (10_000, 100, 20),
        (10_000, 1000, 5),
    ):
        print_costs(runs, clients, cohort, rounds=rounds)


def engines(runs: Path) -> None:
    print_costs(runs, 1000, 100, engine="ray")


def main() -> None:
    parts = {part.__name__: part for part in (many, engines)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options.runs)


if __name__ == "__main__":
    main()
