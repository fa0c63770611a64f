"""The strategies at their defaults, in short runs on real lines that are dealt unevenly.

python benchmarks/strategies.py DATA [--seed N] [CASE ...]

A case's runs share its lines and graphs, and write nothing. Each figure is the share of test lines
that the last weights read right. The first run deals the lines evenly, which shows a split's cost.
"""

import argparse
import time
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from running import print_row

from fedocr.run.folder import RunFolder
from fedocr.run.job import Job
from fedocr.run.plan import Facts, resolve
from fedocr.run.recipe import Recipe
from fedocr.simulation.engines import local_grid
from fedocr.simulation.inputs import Inputs, load_inputs
from fedocr.simulation.runs import _deal
from fedocr.simulation.splits import split_samples
from fedocr.training.state import RunState

RANDOM, BASE = {"warm_start_steps": 0, "rounds": 20}, {"rounds": 10, "local_steps": 4}
CASES = {
    "shards-random": ("meter_digits", "shards", RANDOM),
    "shards-base": ("meter_digits", "shards", BASE),
    "shops-base": ("receipt_amounts", "group", BASE),
    "feature-base": ("watermeter", "feature", BASE),
}
RUNS = {
    "even": {"split": "iid"},
    **{s: {"strategy": s} for s in ("fedavgm", "fedavg", "fedadam", "fedyogi", "fedadagrad")},
}


def accuracy(recipe: Recipe, inputs: Inputs, pool: Executor) -> float:
    split = split_samples(inputs.lines.samples, recipe, None)
    clients = dict(zip(split.names, _deal(inputs, split, recipe), strict=True))
    plan = resolve(recipe, Facts(inputs.task, Path(), len(inputs.lines), len(clients)))
    job = Job(plan, inputs.task, RunFolder(Path()), pool)
    federation = replace(job.round_on(local_grid(job, clients)), asks_scores=False)
    state = RunState("", job.initial_weights, job.initial_weights)
    for _ in range(plan.schedule.rounds):
        state, record = federation.play(state)
        state = replace(state, history=(*state.history, record))
    return job.task.objective.test_scores(job.network, state.weights, inputs.test)["line_accuracy"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_intermixed_args()
    print_row("case", *RUNS, "CPU s")
    for case in options.cases:
        (name, split, length), began = CASES[case], time.process_time()
        files = {
            "data": options.data / name / "train.csv",
            "test": options.data / name / "test.csv",
        }
        recipe = Recipe(**files, **length, split=split, holdout=0, workers=1, seed=options.seed)
        inputs = load_inputs(recipe)
        with ThreadPoolExecutor(1) as pool:
            found = [accuracy(recipe.model_copy(update=run), inputs, pool) for run in RUNS.values()]
        print_row(case, *(f"{share:.1%}" for share in found), round(time.process_time() - began))


if __name__ == "__main__":
    main()
