"""Labels that a tree of files holds: in a file for each image, or in names of files or folders."""

from pathlib import Path

from fedocr.core.errors import UserError
from fedocr.core.paths import is_image_name, walk_files
from fedocr.core.pictures import note_unnamed
from fedocr.core.terminal import note
from fedocr.data.formats import folders, names, pairs
from fedocr.data.formats.discovery import Part, one_part, read_head
from fedocr.data.formats.fields import Found
from fedocr.data.formats.finder import ImageFinder
from fedocr.data.formats.foreign import refuse_binary, refuse_text
from fedocr.data.formats.sidecars import find_sidecars, read_sidecars
from fedocr.data.formats.tokens import decode_tokens
from fedocr.data.formats.workbook import is_workbook
from fedocr.data.options import FORMATS, LabelOptions


def read_tree(folder: Path, part: Part, options: LabelOptions, people: bool) -> Found:
    root = folder.absolute()
    files = list(walk_files(root))
    images, format = list(filter(is_image_name, files)), options.label_format
    in_code = format in ("cnocr", "indices")  # These say how a text is written, and not where.
    plain = options.model_copy(update={"label_format": "pairs"}) if in_code else options
    if format == "folders":
        found = Found("folders", folders.folder_samples(root, images))
    elif format not in ("names", "ccpd") and (own := _annotated(folder, files, part, plain)):
        found = own
        if own.format == "pairs":
            found = decode_tokens(own, Path(own.samples[0].origin.rpartition(":")[0]), options)
    elif format == "names" or (options.name_pattern and not format):
        found = names.read_names(one_part(images, root, part), options.name_pattern)
    elif format == "ccpd" or (not format and names.are_ccpd(images)):
        found = names.read_ccpd(one_part(images, root, part))
    elif format:
        raise UserError(f"{folder} holds nothing like {FORMATS[format]}. Name another --format.")
    else:
        found = _label_folders(folder, files, images, people)
    note_unnamed(files, used := {sample.path for sample in found.samples})
    if unused := len(set(images) - used):
        note(f"{folder}: {unused} images have no label of their own here and are left out.")
    return found


def _annotated(folder: Path, files: list[str], part: Part, options: LabelOptions) -> Found | None:
    root = folder.absolute()
    finder = ImageFinder(root, files)
    truths = list(filter(pairs.is_truth_file, files))
    if truths and options.label_format in (None, "pairs"):
        beside = pairs.images_by_stem(files)
        images = {
            truth: pairs.image_of(truth, beside) or pairs.missing_image(truth) for truth in truths
        }
        if not any(pairs.image_of(truth, beside) for truth in truths):
            images = {t: finder.find(Path(image).name, t) or image for t, image in images.items()}
        return pairs.read_pairs(images, options.encoding)
    found = find_sidecars(root, files, finder, part, options)
    if not found and "images" in root.parts[-2:]:  # YOLO's labels mirror its images.
        mirror = Path(
            *root.parts[:-2], *(p if p != "images" else "labels" for p in root.parts[-2:])
        )
        if mirror.is_dir():
            found = find_sidecars(mirror, [*walk_files(mirror), *files], finder, part, options)
    return found and read_sidecars(*found, folder, finder, options)


def _label_folders(folder: Path, files: list[str], images: list[str], people: bool) -> Found:
    root = folder.absolute()
    samples = folders.folder_samples(root, images)
    force = " If each folder's name is its images' text, add --format folders." * bool(samples)
    if unread := folders.unread_annotations(files):
        for file in (Path(file) for file in unread if not is_workbook(Path(file))):
            with file.open("rb") as stream:
                start = stream.read(16)
            try:
                refuse_binary(file, start)
                refuse_text(file, read_head(file))
            except UserError as error:
                raise UserError(f"{error}{force}") from None
        shown = ", ".join(str(Path(file).relative_to(root)) for file in unread)
        raise UserError(
            f"{folder} holds no labels in a known layout, but {shown} may hold them. Name that "
            f"file to see what it lacks, or use --format and --text-column.{force}"
            + names.offer(images)
        )
    doubt = folders.why_not_labels(root, images, people) if samples else None
    if doubt or not samples:
        raise UserError(
            f"{folder} holds no labels{f': {doubt}' if doubt else ''}. Add a labels.csv with the "
            f"columns path,text, or name the label file itself.{names.offer(images)}{force}"
        )
    return Found("folders", samples)
