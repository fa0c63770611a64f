"""`fedocr signature`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fedocr.cli.app import signature_app
from fedocr.cli.options import (
    Json,
    Overwrite,
    Resume,
    RunOut,
    Seed,
    SkipBad,
    Threads,
)
from fedocr.cli.recipe_flags import label_flags, recipe_flags
from fedocr.core.errors import UserError
from fedocr.core.files import refuse_existing, refuse_inputs
from fedocr.core.terminal import note, print_fields, print_json, printable
from fedocr.data.options import LabelOptions, TwoSetOptions
from fedocr.federation.steps.options import StepOptions
from fedocr.run.options import PrivacyOptions

if TYPE_CHECKING:
    from fedocr.tasks.signature.device.matching import Signatures
    from fedocr.tasks.signature.device.verifier import Verifier

MOST_MISTAKEN = 0.05
Model = Annotated[Path, typer.Argument(metavar="MODEL", help="A model from `signature train`.")]
_SCANS = "Scans whose `text` names the writer: a label file, or a folder for each writer."
Scans = Annotated[Path, typer.Option(help=_SCANS)]
Enrolled = Annotated[
    Path, typer.Option("--enroll", "--gallery", help="A gallery file, or labelled scans.")
]


@signature_app.command()
@recipe_flags(LabelOptions, StepOptions, PrivacyOptions)
def train(
    data: Annotated[Path | None, typer.Option(help=_SCANS)] = None,
    out: RunOut = None,
    clients: Annotated[
        int | None, typer.Option(min=1, help="Deal the writers to this many simulated clients.")
    ] = None,
    rounds: Annotated[int | None, typer.Option(min=1, help="By default, the data decides.")] = None,
    seed: Seed = 0,
    workers: Threads = None,
    skip_bad: SkipBad = False,
    resume: Resume = False,
    overwrite: Overwrite = False,
    as_json: Json = False,
    **settings: Any,
) -> None:
    """Train a model and calibrate its threshold: centrally, or federatedly with --clients."""
    from fedocr.run.folder import open_run
    from fedocr.run.recipe import load_recipe

    if out and (earlier := out / "recipe.toml").exists() and not load_recipe(earlier, {}).task:
        raise UserError(f"{out} holds a text recognizer's run. Choose another --out.")
    settings |= {"task": "signature", "data": data, "clients": clients, "rounds": rounds}
    settings |= {"seed": seed or None, "workers": workers}
    asked = load_recipe(None, settings | {"skip_bad": skip_bad or None})
    with open_run(out, asked, resume, overwrite) as (folder, recipe):
        from fedocr.simulation.signatures import signature_run

        summary, out = signature_run(recipe, folder, overwrite), folder.path
    if as_json:
        print_json(summary | {"out": str(out)})
    else:
        source = summary["calibrated_on"].replace("_", "-")
        held_out = {f"{source} {name}": value for name, value in summary["calibration"].items()}
        spent = {"epsilon": summary["epsilon"]} if summary.get("epsilon") else {}
        print_fields(
            {"threshold": summary["threshold"], **held_out, **spent, "model": out / "model.fedocr"}
        )


@signature_app.command()
@label_flags
def enroll(
    labels: LabelOptions,
    model: Model,
    out: Annotated[Path, typer.Option("--out", "--gallery", help="The gallery file.")],
    images: Annotated[list[Path] | None, typer.Argument(help="Scans by --writer.")] = None,
    writer: Annotated[str | None, typer.Option(help="Who signed the IMAGES.")] = None,
    data: Annotated[Path | None, typer.Option(help=_SCANS)] = None,
    add: Annotated[bool, typer.Option("--add", help="Add to the gallery at --out.")] = False,
    skip_bad: SkipBad = False,
    overwrite: Overwrite = False,
) -> None:
    """Keep writers' reference signatures in a gallery, as vectors. No training is needed."""
    from filelock import FileLock

    from fedocr.core.sample import source_files
    from fedocr.core.text import clean_text
    from fedocr.data.labels import read_labels
    from fedocr.tasks.signature.device.matching import mistaken_share
    from fedocr.tasks.signature.device.scans import labelled_ink, scans_in
    from fedocr.tasks.signature.device.verifier import Verifier

    if bool(data) == bool(images) or bool(images) != bool(writer):
        raise UserError("give either --data, or images and their --writer.")
    if add and overwrite:
        raise UserError("--add keeps the gallery and --overwrite replaces it. Leave out one.")
    if out.is_dir():
        raise UserError(f"{out} is a folder. --out names the gallery file.")
    verifier = Verifier(model)
    samples = (
        read_labels(data, options=labels, people=True)
        if data
        else scans_in(images, clean_text(writer or ""))
    )
    refuse_inputs([out], [model, *source_files(samples, data)])
    enrolled = fresh = verifier.embed_all(labelled_ink(samples, skip_bad))
    out.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(out.with_name(f".{out.name}.lock")):
        if out.exists() and add:
            enrolled = verifier.load_gallery(out) + fresh
        elif out.exists() and not overwrite:
            raise UserError(f"{out} already exists. Give --add to extend it, or --overwrite.")
        verifier.save_gallery(out, enrolled)
    note(f"Enrolled {len(fresh.writers)} scans. {out} has {len(set(enrolled.writers))} writers.")
    if (share := mistaken_share(enrolled, verifier.threshold)) > MOST_MISTAKEN:
        note(
            f"warning: {share:.0%} of the time, one of these writers passes for another. Train on "
            "scans like theirs before you rely on `verify`."
        )


@signature_app.command()
@label_flags
def verify(
    labels: LabelOptions,
    model: Model,
    images: Annotated[list[Path], typer.Argument(help="Scans, or folders of them.")],
    gallery: Enrolled,
    writer: Annotated[
        str | None, typer.Option(help="Who is said to have signed. By default, the nearest writer.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Accept or reject scans. The exit status is 1 if any is rejected."""
    from fedocr.core.text import clean_text
    from fedocr.tasks.signature.device.scans import load_ink, scans_in
    from fedocr.tasks.signature.device.verifier import Verifier

    verifier = Verifier(model)
    enrolled = _enrolled(verifier, gallery, labels, skip_bad=False)
    if writer is not None:
        if (writer := clean_text(writer)) not in enrolled.writers:
            raise UserError(f"{writer!r} is not enrolled in {gallery}.")
        enrolled = enrolled.by(writer)
    samples, rejected, failed = scans_in(images, ""), 0, 0
    for sample in samples:
        try:
            names, (distances,) = enrolled.distances(verifier.embed(load_ink(sample))[None])
        except UserError as error:
            failed += 1
            note(f"error: {error}")
            continue
        name, distance = names[distances.argmin()], float(distances.min())
        accepted = distance <= verifier.threshold
        rejected += not accepted
        if as_json:
            found = {"writer": name, "accepted": accepted, "distance": distance}
            print_json({"path": sample.path, **found, "threshold": verifier.threshold})
        else:
            verdict = "accepted" if accepted else "rejected"
            print(printable(sample.path), printable(name), verdict, f"{distance:.3f}", sep="\t")
    if failed:
        raise UserError(f"{failed} of {len(samples)} scans could not be judged.")
    raise typer.Exit(1 if rejected else 0)


@signature_app.command()
@label_flags
def evaluate(
    labels: TwoSetOptions,
    model: Model,
    gallery: Enrolled,
    data: Scans,
    skip_bad: SkipBad = False,
    as_json: Json = False,
) -> None:
    """Score labelled scans against the enrolled ones, at the model's own threshold."""
    from fedocr.data.labels import read_second_set
    from fedocr.tasks.signature.device.matching import claims, score
    from fedocr.tasks.signature.device.scans import labelled_ink
    from fedocr.tasks.signature.device.verifier import Verifier

    verifier = Verifier(model)
    enrolled = _enrolled(verifier, gallery, labels, skip_bad)
    scans = read_second_set(data, labels, people=True)
    queries = verifier.embed_all(labelled_ink(scans, skip_bad))
    distances, genuine = claims(enrolled, queries)
    if strangers := int((~genuine.any(1)).sum()):
        note(f"{strangers} scans are by writers who are not enrolled. They count as impostors.")
    if copies := int((distances.min(1) < 1e-5).sum()):
        note(f"warning: {copies} scans are among the enrolled ones, which flatters the scores.")
    scores = score(distances, genuine, verifier.threshold)
    fields = scores | {"writers": distances.shape[1], "threshold": verifier.threshold}
    (print_json if as_json else print_fields)(fields)


@signature_app.command()
def synth(
    out: Annotated[Path, typer.Option(help="The folder for train/ and test/.")],
    writers: Annotated[int, typer.Option(min=1, max=10_000)] = 55,
    train_each: Annotated[int, typer.Option(min=1, max=1000, help="Scans by a writer.")] = 18,
    test_each: Annotated[int, typer.Option(min=1, max=1000, help="Scans by a writer.")] = 6,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Make up signatures to try the other commands on. Another --seed gives other writers."""
    from fedocr.core.written import OutputFolder
    from fedocr.data.saving import SCANS, save_lines
    from fedocr.tasks.signature.device.strokes import signatures

    refuse_existing(out, overwrite)
    parts = {"train": range(train_each), "test": range(1000, 1000 + test_each)}
    with OutputFolder(out, SCANS).replacing(names=[f"{part}/labels.csv" for part in parts]):
        for part, numbers in parts.items():
            scans = ((scan, name, None) for scan, name in signatures(writers, numbers, seed))
            save_lines(out / part, scans)
    for part, numbers in parts.items():
        note(f"Wrote {writers * len(numbers)} scans to {out / part / 'labels.csv'}")


def _enrolled(
    verifier: "Verifier", source: Path, labels: LabelOptions, skip_bad: bool
) -> "Signatures":
    from fedocr.data.labels import read_labels
    from fedocr.tasks.signature.device.scans import labelled_ink
    from fedocr.tasks.signature.device.verifier import is_gallery

    if is_gallery(source):
        return verifier.load_gallery(source)
    return verifier.embed_all(
        labelled_ink(read_labels(source, options=labels, people=True), skip_bad)
    )
