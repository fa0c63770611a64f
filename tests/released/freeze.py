"""Writes `files/` with the released code. README.md has the command.

It imports the release's internals as they were then, so it does not follow later refactoring.
"""

import json
import shutil
import subprocess
import sys
import tempfile
import time
import zipfile
from contextlib import ExitStack, chdir, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from unittest.mock import patch

import cv2
import numpy as np
from fedocr.deploy.flower_internals import serialized
from fedocr.deploy.gateway import ROUTES
from fedocr.deploy.grid import SiteGrid
from fedocr.federation.strategies import STRATEGIES
from fedocr.options import Stickers
from fedocr.recipe import Recipe
from fedocr.signature.network import OPTIONS as SIGNATURE_OPTIONS
from flwr.app import Message, RecordDict
from released import surface
from released.common import (
    FILES,
    ROOT,
    command,
    json_lines,
    key_paths,
    load,
    model_weights,
    replace_in_text_files,
    run_keys,
)

import fedocr
from fedocr.cli.app import app
from fedocr.models import PRESETS
from fedocr.run.folder import RunFolder

TRAIN_LINES, TEST_LINES = 40, 8
FLOAT = "models/float.fedocr"
DATA = {"data": "lines/train.csv", "test": "lines/test.csv", "workers": 1}
SHAPE = {"height": 16, "width": 40}
# Plain SGD and few steps, so that another CPU's rounding is not amplified.
GENTLE = {"optimizer": "sgd", "learning_rate": 0.02, "local_steps": 2, "batch_size": 8}
FEDERATED = DATA | GENTLE | {"init": FLOAT, "clients": 3, "rounds": 4, "seed": 7}
RUNS = {
    "plain": {"strategy": "fedavgm", "split": "dirichlet", "clients_per_round": 2},
    "private": {
        "dp_epsilon": 20,
        "dp_seeded_noise": True,
        "dp_clip_quantile": 0.5,
        "dp_step": 0.2,
        "clip_norm": 0.1,
        "clients": 5,
        "clients_per_round": 4,
    },
    "masked": {"secure_aggregation": True},
    "topk": {"compression": "topk", "clients": 2},
    "pruned": {"prune": 0.4, "strategy": "fedavg"},
}
STOP_AFTER = 2
AUGMENT = {"others": 0, "warp": 0.5, "shade": 0.5, "blur": 0.3, "noise": 0.5, "no_text": 0.1}
SERVER_RUNS = {
    "train": [],
    "pruned": ["--prune", 0.5],
    "clipped": ["--clip-norm", 0.05],
    "private": ["--dp-epsilon", 20, "--clip-norm", 0.05],
    "int8": ["--compression", "int8"],
    "sign": ["--compression", "sign"],
    "topk": ["--compression", "topk", "--rounds", 2],
    "masked": ["--secure-aggregation"],
    "over-policy": ["--batch-size", 32],
}
RECIPE = """\
# As a user writes one: with relative paths, and some keys with dashes.
format = 1
data = "lines/train.csv"
test = "lines/test.csv"
validation = "lines/test.csv"
init = "models/float.fedocr"
clients = 5
rounds = 2
local-steps = 1
optimizer = "sgd"
learning-rate = 0.01
baselines = true
leakage-check = true
faulty_clients = 1
fault = "nan"
quantize = "binary"
max_bytes = 1000000
workers = 1

[augment]
others = 0
noise = 0.5
"""
POLICY = """\
format = 1
min_examples = 10
max_work = 1000
max_batch_size = 16
max_rounds = 100
max_rounds_per_day = 100
metrics = ["examples", "loss", "accuracy"]
secure_aggregation = false
"""


def write(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    if not isinstance(content, str | bytes):
        content = json.dumps(content, indent=1, sort_keys=True) + "\n"
    Path(path).write_bytes(content.encode() if isinstance(content, str) else content)


def lines():
    """At the models' own size, so that the digest in a checkpoint owes nothing to a resize."""
    rng, rows = np.random.default_rng(0), []
    for index in range(TRAIN_LINES + TEST_LINES):
        text, image = f"{rng.integers(1000):03}", np.full((16, 40), 230, np.uint8)
        for place, digit in enumerate(text):
            cv2.putText(image, digit, (3 + 12 * place + int(rng.integers(2)), 13), 0, 0.5, 20, 1)
        write(f"lines/{index}.png", cv2.imencode(".png", image)[1].tobytes())
        rows.append(f"{index}.png,{text}\n")
    write("lines/train.csv", "".join(["path,text\n", *rows[:TRAIN_LINES]]))
    write("lines/test.csv", "".join(["path,text\n", *rows[TRAIN_LINES:]]))


def models():
    def train(name, **settings):
        usual = {"warm_start_steps": 0, "rounds": 2, "local_steps": 500, "learning_rate": 0.01}
        usual |= {"augment": {"others": 0, "warp": 0.3, "noise": 0.3}, "batch_size": 16}
        fedocr.train(out=f"scratch/{name}", **(DATA | usual | settings))
        return f"scratch/{name}/model.fedocr"

    def compress(source, name, *flags):
        command("compress", source, "--data", DATA["data"], "--out", f"models/{name}", *flags)

    source = train("float", model="geotrnet", model_options=SHAPE | {"units": 8})
    write(FLOAT, Path(source).read_bytes())
    compress(FLOAT, "float16.fedocr", "--quantize", "float16")
    source = train("ctc", model="crnn", model_options=SHAPE | {"stem": [8, 8], "units": 16})
    compress(source, "int8.fedocr", "--quantize", "int8")
    options = SHAPE | {"units": 16}
    source = train(
        "binary",
        model="geotrnet",
        model_options=options,
        quantize="binary",
        validation=DATA["test"],
    )
    compress(source, "binary.fedocr", "--quantize", "binary")
    options = SHAPE | {"stride": 1, "widths": [32] * 5, "hidden": 32}
    source = train(
        "squeezed",
        model="squeezedtext",
        model_options=options,
        warm_start_steps=400,
        local_steps=50,
        learning_rate=0.002,
        corrector_steps=200,
    )
    compress(source, "squeezedtext.fedocr")
    command("export", FLOAT, "--out", "export/float.tflite")


def readings():
    recorded = {}
    for path in sorted(Path("models").glob("*.fedocr")):
        recognizer = fedocr.Recognizer.load(path)
        images = [f"lines/{TRAIN_LINES + index}.png" for index in range(TEST_LINES)]
        recorded[path.stem] = {
            "info": json.loads(command("info", path, "--json")),
            "readings": {image: asdict(recognizer.read(image)) for image in images},
        }
    write("expected/models.json", recorded)


def signatures():
    """Each of four writers has a wavy line of their own."""
    rng, rows = np.random.default_rng(1), {"train": ["path,text\n"], "test": ["path,text\n"]}
    for writer in range(4):
        heights = rng.uniform(6, 34, 9)
        for number in range(5):
            image = np.full((40, 96), 255, np.uint8)
            points = np.stack([np.linspace(6, 90, 9), heights], 1) + rng.normal(0, 1, (9, 2))
            cv2.polylines(image, [points.round().astype(np.int32)], False, 0, 2)
            name = f"{writer}-{number}.png"
            write(f"signature/scans/{name}", cv2.imencode(".png", image)[1].tobytes())
            rows["train" if number else "test"].append(f"{name},writer{writer}\n")
    for part, own in rows.items():
        write(f"signature/scans/{part}.csv", "".join(own))
    scans, model = ("--data", "signature/scans/train.csv"), "signature/model.fedocr"
    with patch.dict(SIGNATURE_OPTIONS, stem=[4, 8, 8], units=8, features=8):  # It has no flag.
        command("signature", "train", *scans, "--clients", 2, "--rounds", 15, "--out", "signature")
    command("signature", "enroll", model, *scans, "--out", "signature/gallery.json")
    queries = [f"signature/scans/{writer}-0.png" for writer in range(4)]
    flags = "--gallery", "signature/gallery.json", "--writer", "writer0", "--json"
    verdicts = command("signature", "verify", model, *queries, *flags, status=1)
    write("expected/signature.json", json_lines(verdicts))


def record_run(name, folder):
    np.save(f"expected/{name}.npy", model_weights(folder / "model.fedocr"))
    summary, rounds = load(folder / "summary.json"), (folder / "rounds.jsonl").read_text()
    participants = [record["participants"] for record in json_lines(rounds)]
    facts = {"epsilon": summary["epsilon"], "participants": participants}
    facts["clip_norms"] = [r["clip_norm"] for r in json_lines(rounds) if "clip_norm" in r]
    write(f"expected/{name}.json", facts | {"keys": run_keys(folder)})


def runs():
    save_state = RunFolder.save_state

    def interrupting(folder, state):
        save_state(folder, state)
        if state.round == STOP_AFTER:
            raise KeyboardInterrupt

    for name, own in RUNS.items():
        settings, whole = FEDERATED | own, Path("scratch", f"whole-{name}")
        with patch.object(RunFolder, "save_state", interrupting), suppress(KeyboardInterrupt):
            fedocr.simulate(out=f"runs/{name}", **settings)
        fedocr.simulate(out=whole, **settings)
        record_run(f"resumed-{name}", whole)
        if name in ("topk", "pruned"):
            continue
        # The run's own recipe spells out every setting. `others` covers steps yet to come.
        fresh = Path("scratch", f"fresh-{name}")
        fedocr.simulate(out=fresh, augment=AUGMENT, **settings)
        record_run(f"fresh-{name}", fresh)
        recipe = (fresh / "recipe.toml").read_text()
        write(f"fresh/{name}.toml", recipe.replace("[augment]\n", "[augment]\nothers = 0.0\n"))
    shutil.copy("scratch/whole-private/privacy-ledger.json", "spent-ledger.json")


def finished_run():
    write("recipe.toml", RECIPE)
    printed = command("simulate", "recipe.toml", "--out", "runs/finished", "--json")
    keys = run_keys(Path("runs/finished")) | {"--json": sorted(key_paths(json.loads(printed)))}
    comparison = json.loads(command("compare", "runs/finished", "--json"))
    write("expected/finished.json", {"keys": keys, "compare": comparison})


@contextmanager
def running(*arguments):
    process = subprocess.Popen([sys.executable, "-m", "fedocr", *arguments])
    try:
        yield
    finally:
        process.terminate()
        process.wait()


def deployment():
    """A real server and two real clients. What passes to and from `kitchen` is recorded."""
    command("server", "init", "--dir", "server", "--init", FLOAT, "--host", "127.0.0.1")
    bundles = {"kitchen": "site/kitchen.bundle", "garage": "scratch/garage.bundle"}
    for name, bundle in (bundles | {"attic": "scratch/attic.bundle"}).items():
        command("server", "add-site", name, "--dir", "server", "--out", bundle)
    command("server", "revoke", "attic", "--dir", "server")
    write("site/policy.toml", POLICY)
    seen, send = {}, SiteGrid.send_and_receive

    def recording(grid, messages, *, timeout=None):
        messages = list(messages)
        if run == "train" and messages[0].metadata.message_type == "query.install":
            strange = [
                Message(RecordDict(), m.metadata.dst_node_id, "query.no_such_kind", group_id="1")
                for m in messages
            ]
            recording(grid, strange, timeout=timeout)
        replies = send(grid, messages, timeout=timeout)
        (request,) = (m for m in messages if grid.name_of(m.metadata.dst_node_id) == "kitchen")
        (reply,) = (m for m in replies if grid.name_of(m.metadata.src_node_id) == "kitchen")
        seen.setdefault((run, request.metadata.message_type), []).append((request, reply))
        return replies

    def states():
        status = json.loads(command("server", "status", "--dir", "server", "--json"))
        return [site["state"] for site in status["sites"]]

    with ExitStack() as stack:
        stack.enter_context(running("server", "start", "--dir", "server"))
        for name, bundle in bundles.items():
            folder = "site" if name == "kitchen" else "scratch/garage"
            flags = "--data", DATA["data"], "--dir", folder, "--workers", "1"
            stack.enter_context(running("client", "start", bundle, *flags))
        end = time.monotonic() + 180
        while states().count("online") < len(bundles):
            assert time.monotonic() < end, "the clients did not connect"
            time.sleep(1)
        stack.enter_context(patch.object(SiteGrid, "send_and_receive", recording))
        usual = [f"--{key.replace('_', '-')}={value}" for key, value in GENTLE.items()]
        usual += ["--dir", "server", "--rounds", 1, "--test", DATA["test"], "--workers", 1]
        for run, flags in SERVER_RUNS.items():
            command("server", "run", *usual, *flags, "--out", f"scratch/server-{run}")
    exchanges = {run: seen[run, "train"] for run in SERVER_RUNS if run != "masked"}
    exchanges |= {
        "evaluate": seen["train", "evaluate"],
        "install": seen["train", "query.install"],
        "secure-keys": seen["masked", "query.secure_keys"],
        "unknown-kind": seen["train", "query.no_such_kind"],
    }
    write("wire/index.json", {name: record_wire(name, own) for name, own in exchanges.items()})
    for name in ("model.fedocr", "previous.fedocr"):
        Path("site", name).unlink()


def record_wire(name, exchanges):
    entries = []
    for request, reply in exchanges:
        number = request.metadata.group_id
        entry = {"type": request.metadata.message_type, "group": number}
        entry["request"] = f"{name}-{number}.request.pb"
        write(f"wire/{entry['request']}", serialized(request.content))
        if reply.has_error():
            entry["error"] = {"code": reply.error.code, "reason": reply.error.reason}
        else:
            entry["reply"] = f"{name}-{number}.reply.pb"
            write(f"wire/{entry['reply']}", serialized(reply.content))
        entries.append(entry)
    return entries


def public_surface():
    assert surface.NAMES["fedocr"] == fedocr.__all__
    command("--help")  # Registers every command.
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(".", Path(scratch, "files"), ignore=leftovers)
        outputs = {name: surface.json_output(name, copy) for name in surface.JSON_COMMANDS}
    described = {
        "commands": surface.commands(app),
        "json": {name: sorted(key_paths(output)) for name, output in outputs.items()},
        "recipe": surface.recipe_defaults(Recipe, Stickers),
        "models": sorted(PRESETS),
        "strategies": sorted(STRATEGIES),
        "routes": sorted(ROUTES),
        "python": surface.python_names(),
    }
    write("expected/surface.json", described)


def leftovers(_, names):
    return [
        name
        for name in names
        if name.startswith(".") or name in ("scratch", "link", "flower", "superlink.log")
    ]


def publish():
    shutil.rmtree(FILES, ignore_errors=True)
    shutil.copytree(".", FILES, ignore=leftovers)
    replace_in_text_files(FILES, str(Path.cwd()), ROOT)
    local = [Path.cwd(), Path(fedocr.__file__).parents[1], Path(sys.prefix), FILES.parents[2]]
    for path in filter(Path.is_file, FILES.rglob("*")):
        content = path.read_bytes()
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                content += b"".join(map(archive.read, archive.namelist()))
        assert not any(bytes(folder) in content for folder in local), f"{path} holds a local path"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work, chdir(work):
        lines()
        models()
        readings()
        signatures()
        runs()
        finished_run()
        deployment()
        public_surface()
        publish()
