import subprocess
import sys

import pytest

from fedocr.runtime.modelfile import ModelFile

PROGRAM = """
import sys, fedocr
data, out, workers = sys.argv[1:]
fedocr.simulate(data=data, out=out, workers=int(workers), model="geotrnet", warm_start_steps=2,
                rounds=2, clients=3, local_steps=1)
print("tensorflow" in sys.modules)
"""


@pytest.mark.slow
def test_a_second_run_writes_the_same_model_without_tensorflow(digit_lines, tmp_path, monkeypatch):
    def run(name, workers):
        command = [sys.executable, "-c", PROGRAM, digit_lines / "train.csv", tmp_path / name]
        done = subprocess.run([*command, workers], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        model = ModelFile.load(tmp_path / name / "model.fedocr")
        return done.stdout.split()[-1], (model.id, model.read_graph, model.training_hash)

    monkeypatch.setenv("FEDOCR_GRAPH_CACHE", str(tmp_path / "cache"))
    (loaded, first), (loaded_again, second) = run("first", "1"), run("second", "3")
    assert (loaded, loaded_again) == ("True", "False") and first == second
