import json
import re
import shutil
from pathlib import Path

import numpy as np

import fedocr
from fedocr.training.state import RunState

ADDITION = r"`(fedocr/\S+)`:\n\n```python\n(.*?)```\s+In `(\S+)`, after `(.*?)`.*?```\n(.*?)```"


def test_the_documented_task_step_and_strategy_train(request, cli, digit_lines, tmp_path):
    shutil.copytree(Path(fedocr.__file__).parent, tmp_path / "fedocr")
    page = (request.config.rootpath / "docs/architecture.md").read_text()
    additions = re.findall(ADDITION, page, re.DOTALL)
    assert len(additions) == 3
    for module, code, registry, after, line in additions:
        (tmp_path / module).write_text(code)
        text = (tmp_path / registry).read_text()
        assert text.count(after) == 1
        (tmp_path / registry).write_text(text.replace(f"{after}\n", f"{after}\n{line}"))

    new = "--model geotrnet-large --least-change 0.02 --strategy signsgd"
    new += " --server-learning-rate 0.01"
    short = "--warm-start-steps 0 --clients 2 --rounds 1 --local-steps 20 --holdout 0.3 --out run"
    cli("simulate", "--data", digit_lines / "train.csv", *new.split(), *short.split(), cwd=tmp_path)

    state = RunState.load(tmp_path / "run/checkpoint.npz")
    moved = np.abs(state.weights - state.start_weights).round(5)
    assert set(moved.tolist()) == {0, np.float32(0.01).item()}  # The strategy's one stride.
    assert 0.2 < np.mean(moved == 0) < 0.99  # The step has dropped the small changes.
    # No recognizer reads this well after one round, but most lines do not begin with a 0.
    record = json.loads((tmp_path / "run/rounds.jsonl").read_text())
    assert record["held_out_accuracy"] > 0.5
