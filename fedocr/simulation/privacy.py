"""What only a simulation has to see to: it holds the clients' lines, and must not let them show."""

import hashlib
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from fedocr.core.errors import UserError
from fedocr.core.terminal import note
from fedocr.data.lines import Lines
from fedocr.privacy.ledger import FILE_NAME, Ledger
from fedocr.run.plan import Plan
from fedocr.run.recipe import Recipe
from fedocr.simulation.inputs import Inputs


def task_is_public(
    recipe: Recipe, inputs: Inputs, clients: Sequence[Lines], has_data: bool
) -> bool:
    """A model's alphabet, lengths and width are released without noise. A real server is told them
    by its operator, but a simulation reads them off the labels, unless --init has fixed them.
    """
    if inputs.init:
        old, new = inputs.init.spec, inputs.task.spec
        if (old.alphabet, old.min_length, old.max_length) != (
            new.alphabet,
            new.min_length,
            new.max_length,
        ):
            raise UserError(
                f"the labels have characters or lengths that {recipe.init} lacks, and a model that "
                "grew to fit them would reveal them whatever the noise. Give --init a model that "
                "covers them, trained on public or generated lines, or leave those lines out."
            )
        if recipe.init and not recipe.dp_ledger and recipe.init.with_name(FILE_NAME).exists():
            note(
                "warning: --init comes from a private run, and this run's epsilon leaves that one "
                "out. If the clients are the same, name its ledger with --dp-ledger."
            )
        if len(inputs.task.parts) < len(inputs.init.parts) and recipe.locator is None:
            raise UserError(
                f"some images have several boxes, and a model that dropped the locator of "
                f"{recipe.init} would reveal that. Leave those out, or add --no-locator."
            )
        if len(inputs.task.parts) > len(inputs.init.parts) and not recipe.locator:
            note(
                "warning: the model gets a locator because some labels have boxes, and epsilon "
                "does not cover that. To fix it beforehand, add --locator."
            )
            return False
    if inputs.init or not has_data:
        return True
    holders = Counter(char for lines in clients for char in set("".join(lines.texts)))
    rare = "".join(sorted(char for char, count in holders.items() if count == 1))
    note(
        "warning: the alphabet, the label lengths, the image shape and any grey threshold were "
        "read off the clients' lines, and epsilon does not cover them. To fix them beforehand, "
        "use --init."
        + (f" Each of these characters comes from a single client: {rare[:40]!r}." if rare else "")
    )
    return False


def data_digest(plan: Plan, lines: Lines, clients: Iterable[str] = ()) -> str:
    """For the checkpoint. In a private run, one of the lines would confirm any guess at them."""
    if plan.is_private:
        return hashlib.sha256(repr(list(clients)).encode()).hexdigest()
    return lines.store.digest.hexdigest()


def discard_own_ledger(recipe: Recipe, folder: Path) -> None:
    """A new simulation is a new federation, unless --dp-ledger says otherwise."""
    path = folder / FILE_NAME
    if not path.exists() or recipe.dp_ledger == path.resolve():
        return
    book = Ledger.load(path)
    folders = {*book.unprotected, *(entry.folder for entry in book.runs.values())}
    if folders - {str(folder.resolve())}:
        raise UserError(
            f"{path} records other runs too. Add to it with --dp-ledger, or choose another --out."
        )
    path.unlink()
