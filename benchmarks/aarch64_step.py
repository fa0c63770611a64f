"""One training step and some reads, saved so that two machines can be compared. See aarch64.sh."""

import argparse
import platform
from pathlib import Path

import numpy as np

import fedocr.deploy.device.client  # All that a client imports must load on this machine.
from fedocr.core.preprocess import to_inputs, to_pixels
from fedocr.data.labels import read_labels, write_labels
from fedocr.data.lines import Lines
from fedocr.runtime.coding import coding_for
from fedocr.runtime.modelfile import ModelFile
from fedocr.training.device import device_network
from fedocr.training.local import Learner
from fedocr.training.settings import LocalSettings

parser = argparse.ArgumentParser(description=__doc__)
for name in ("model", "labels", "out", "--compare"):
    parser.add_argument(name, type=Path)
options = parser.parse_args()

model, samples = ModelFile.load(options.model), read_labels(options.labels)[:16]
write_labels(Path("lines.csv"), samples)
lines, network = Lines.load(samples, model.spec), device_network(model)
pixels = np.stack([to_pixels(line, model.spec) for line in lines])
if options.compare:  # OpenCV rounds differently on each machine, which is measured apart.
    other = np.load(options.compare)
    print(
        f"scaled images differ by up to {255 * np.abs(other['pixels'] - pixels).max():.0f} of 255"
    )
    pixels = other["pixels"]
targets = coding_for(model.spec).encode(lines.texts)
gradient = network.gradient(model.weights, to_inputs(pixels, model.spec), targets).flat
learner = Learner(network, model.weights, LocalSettings(steps=1, learning_rate=0.003))
loss = learner.step((pixels, targets))
recognizer = fedocr.Recognizer(model)
texts = [recognizer.read(sample).text for sample in samples]
found = {"gradient": gradient, "step": learner.weights - model.weights}
np.savez(options.out, texts=texts, pixels=pixels, **found)
print(f"{platform.machine()}: loss {loss:.6f}")

if options.compare:
    for name, ours in found.items():
        difference = np.linalg.norm(other[name] - ours) / np.linalg.norm(ours)
        print(f"{name}: relative difference {difference:.1e}")
    print(f"equal readings: {np.sum(other['texts'] == np.array(texts))} of {len(texts)}")
