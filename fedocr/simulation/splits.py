"""Dealing lines out to simulated clients."""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from fedocr.core.errors import UserError
from fedocr.core.sample import Sample
from fedocr.core.seeds import Stream, random_stream
from fedocr.core.terminal import note
from fedocr.report.split_view import MAX_CHARACTERS, SplitView
from fedocr.run.recipe import Recipe

SHARDS_EACH = 2
SplitFunction = Callable[[list[str], int, np.random.Generator], Iterable[Iterable[int]]]
"""From the texts and the number of clients to each client's positions among the texts."""


@dataclass(frozen=True)
class Split:
    """No line goes to two clients, and every client gets a line."""

    kind: str
    names: list[str]
    parts: list[np.ndarray]


def resolve_split(recipe: Recipe, has_data: bool) -> Recipe:
    """Fill in the kind of split and its alpha. Generated lines are there to show a skewed one."""
    recipe = recipe.with_defaults(split="dirichlet" if recipe.alpha or not has_data else "iid")
    if recipe.split in ("dirichlet", "quantity"):
        return recipe.with_defaults(alpha=0.5)
    if recipe.alpha:
        note(f"warning: --alpha has no effect on the {recipe.split} split")
    return recipe


def split_samples(
    samples: Sequence[Sample], recipe: Recipe, function: SplitFunction | None = None
) -> Split:
    kind, clients, alpha = recipe.split or "iid", recipe.clients, recipe.alpha or 1.0
    rng = random_stream(recipe.seed, Stream.SPLIT)
    if kind == "group" and not function:
        return _by_group(samples, clients, rng)
    clients = clients or min(10, len(samples))
    if clients > len(samples):
        raise UserError(f"{len(samples)} lines cannot go to {clients} clients. Lower --clients.")
    if function:
        hands = function([sample.text for sample in samples], clients, rng)
        return Split("custom", numbered(clients), _checked(hands, clients, len(samples)))
    order, has_texts = rng.permutation(len(samples)), any(sample.labelled for sample in samples)
    if kind in ("dirichlet", "shards") and not has_texts:
        differ = "in size alone" if kind == "dirichlet" else "by chance alone"
        note(f"There are no labels to skew the {kind} split by, so its clients differ {differ}.")
    if kind == "dirichlet" and has_texts:
        parts = _by_characters([sample.text for sample in samples], clients, alpha, rng)
    elif kind in ("dirichlet", "quantity"):
        sizes = 1 + rng.multinomial(len(samples) - clients, rng.dirichlet([alpha] * clients))
        parts = np.split(order, np.cumsum(sizes)[:-1])
    elif kind == "shards":
        by_label = np.array(sorted(order, key=lambda index: samples[index].text))
        each = SHARDS_EACH if len(samples) >= SHARDS_EACH * clients else 1
        shards = np.array_split(by_label, each * clients)
        hands = rng.permutation(len(shards)).reshape(clients, each)
        parts = [np.concatenate([shards[index] for index in hand]) for hand in hands]
    else:
        parts = np.array_split(order, clients)
    return Split(kind, numbered(clients), [np.sort(part) for part in parts])


def _checked(hands: Iterable[Iterable[int]], clients: int, lines: int) -> list[np.ndarray]:
    try:
        parts = [np.sort(np.array(list(hand))) for hand in hands]
    except (TypeError, ValueError) as error:
        raise UserError("the split function must give a list of positions a client.") from error
    if len(parts) != clients:
        raise UserError(f"the split function gave {len(parts)} lists for {clients} clients.")
    for name, part in zip(numbered(clients), parts, strict=True):
        if not len(part):
            raise UserError(f"the split function gave {name} no line. Each needs at least one.")
        if part.ndim != 1 or part.dtype.kind not in "iu" or part[0] < 0 or part[-1] >= lines:
            raise UserError(f"{name}'s positions must be whole numbers from 0 to {lines - 1}.")
    if (counts := np.bincount(np.concatenate(parts).astype(int))).max() > 1:
        raise UserError(f"the split function deals the line at {counts.argmax()} more than once.")
    if left := lines - counts.sum():
        note(f"The split function leaves {left:,} of the {lines:,} lines out.")
    return parts


def numbered(clients: int) -> list[str]:
    return [f"client-{number:0{len(str(clients))}}" for number in range(1, clients + 1)]


def _by_group(samples: Sequence[Sample], clients: int | None, rng: np.random.Generator) -> Split:
    members: dict[str, list[int]] = defaultdict(list)
    for index, sample in enumerate(samples):
        if not sample.group:
            raise UserError(
                f"{sample.origin or sample.path}: this line has no group, which --split group "
                f"needs. Add a `group` column{'' if sample.labelled else ' or subfolders'}, or "
                "choose another split."
            )
        members[sample.group].append(index)
    names = sorted(members)
    parts = [np.array(members[name]) for name in names]
    if clients is None or clients == len(names):
        return Split("group", names, parts)
    if clients > len(names):
        raise UserError(f"{len(names)} groups cannot make {clients} clients. Leave out --clients.")
    hands = np.array_split(rng.permutation(len(names)), clients)
    merged = [np.sort(np.concatenate([parts[index] for index in hand])) for hand in hands]
    return Split("group", numbered(clients), merged)


def _by_characters(
    texts: list[str], clients: int, alpha: float, rng: np.random.Generator
) -> list[np.ndarray]:
    """Each character draws Dirichlet shares over the clients, and a line goes to a client in
    proportion to the product of its characters' shares. For single characters this is the usual
    label skew (Hsu et al., 2019).
    """
    counts = Counter("".join(texts))
    rows = {char: row for row, char in enumerate(sorted(counts))}
    shares = rng.dirichlet([alpha] * clients, len(rows)) + 1e-12
    log_shares = np.log(shares)

    def affinity(text: str) -> np.ndarray:
        return log_shares[[rows[char] for char in sorted(set(text))]].sum(0)

    # Unchecked, whoever drew the commonest characters would get nearly every line. A bias for
    # each client brings its size back to what its shares add up to.
    wanted = np.array([counts[char] for char in rows]) @ shares + 1e-9
    probe = np.array([affinity(texts[i]) for i in rng.permutation(len(texts))[: 2**21 // clients]])
    bias = np.zeros(clients)
    for _ in range(30):
        chances = np.exp(probe + bias - (probe + bias).max(1, keepdims=True))
        sizes = (chances / chances.sum(1, keepdims=True)).mean(0)
        bias += np.log(wanted / wanted.sum() / (sizes + 1e-12))
    parts: list[list[int]] = [[] for _ in range(clients)]
    for index, text in enumerate(texts):
        parts[int(np.argmax(affinity(text) + bias + rng.gumbel(size=clients)))].append(index)
    for part in parts:
        if not part:
            part.append(max(parts, key=len).pop())
    return [np.array(part) for part in parts]


def character_counts(samples: Sequence[Sample], split: Split, limit: int) -> tuple[str, np.ndarray]:
    """The `limit` commonest characters, and their counts as [clients, characters]."""
    common = Counter("".join(sample.text for sample in samples)).most_common(limit)
    alphabet = "".join(sorted(char for char, _ in common))
    counters = (Counter("".join(samples[i].text for i in part)) for part in split.parts)
    return alphabet, np.array([[counter[char] for char in alphabet] for counter in counters])


def label_skew(counts: np.ndarray) -> float:
    """The total variation distance between a client's characters and everyone's, averaged by
    size: 0 if all clients are alike, and near 1 if they share nothing.
    """
    expected = np.outer(counts.sum(1), counts.sum(0)) / max(counts.sum(), 1)
    return float(np.abs(counts - expected).sum() / 2 / max(counts.sum(), 1))


def split_view(samples: Sequence[Sample], split: Split) -> SplitView:
    skew = label_skew(character_counts(samples, split, 1000)[1])
    shown = character_counts(samples, split, MAX_CHARACTERS)
    return SplitView(split.kind, split.names, [len(part) for part in split.parts], *shown, skew)


class Camera:
    """One client's own light, blur and noise, for the feature split."""

    def __init__(self, seed: int, client: int, line_height: int | None = None) -> None:
        """The blur is in proportion to a line's height, which is by default the image's."""
        rng = random_stream(seed, Stream.CAMERA, client)
        self.seed, self.line_height = seed, line_height
        self.gamma, self.gain = np.exp(rng.uniform(-0.8, 0.8)), rng.uniform(0.4, 1)
        self.slope, self.blur = rng.uniform(-0.4, 0.4), rng.uniform(0.005, 0.04)
        self.noise = rng.uniform(0, 0.05)

    def __call__(self, line: np.ndarray, index: int) -> np.ndarray:
        light = self.gain * (1 + self.slope * np.linspace(-1, 1, line.shape[1]))
        blur = self.blur * (self.line_height or len(line))
        image = cv2.GaussianBlur((line / 255) ** self.gamma * light, (0, 0), blur)
        image += random_stream(self.seed, Stream.CAMERA_NOISE, index).normal(
            0, self.noise, line.shape
        )
        return (image.clip(0, 1) * 255).round().astype(np.uint8)
