"""Label formats that are known and not read, so that a refusal can name them."""

import re
from pathlib import Path

from fedocr.core.errors import UserError

_CONVERT = "Convert it to a CSV with the columns path,text, and a box if the images are not crops."
_UNPACK = "Unpack it, and name the folder."
_STARTS = {
    b"PK\x03\x04": ("a zip archive, or a workbook other than .xlsx", f"{_UNPACK} Or save as CSV."),
    b"\xd0\xcf\x11\xe0": ("an old or encrypted Excel workbook", "Save it as .xlsx or CSV."),
    b"\x1f\x8b": ("a gzip archive", _UNPACK),
    b"7z\xbc\xaf": ("a 7-Zip archive", _UNPACK),
    b"Rar!\x1a": ("a RAR archive", _UNPACK),
    b"%PDF": ("a PDF", _CONVERT),
    b"MATLAB ": ("a MATLAB file, as of SVHN, IIIT5K or SynthText", _CONVERT),
    b"\x89HDF": ("an HDF5 file", _CONVERT),
    b"\x93NUMPY": ("a NumPy array", _CONVERT),
    b"SQLite format": ("an SQLite database", _CONVERT),
    b"ARROW1": ("an Arrow file", "Write it with to_parquet."),
    b"\xff\xff\xff\xff": ("an Arrow stream, as save_to_disk writes", "Write it with to_parquet."),
    **{bytes([0x80, n]): ("a pickle, which is never loaded", _CONVERT) for n in range(2, 6)},
}
_SUFFIXES = {".tfrecord": "a TFRecord", ".tfrecords": "a TFRecord", ".tar": "a tar archive"}
_SIGNS = {
    "hOCR": r"class=[\"']ocr(_page|_line|x_word)",
    "ICDAR 2003 or SVT XML": r"<tagset",
    "IAM's XML (its words.txt and lines.txt are read)": r"<handwritten-part|<form [^>]*writer-id",
    "ABBYY FineReader XML": r"abbyy\.com/FineReader",
    "TEI XML": r"<TEI[ >]",
    "InkML": r"<ink[ >]",
    "dlib's imglab XML": r"<dataset>.*<image file=",
    "a VGG Image Annotator (VIA) export": r"shape_attributes|_via_",
    "COCO-Text or TextOCR": r'"(imgToAnns|img2Anns|anns)"\s*:',
    "FUNSD": r'"form"\s*:\s*\[',
    "CORD": r'"valid_line"\s*:',
    "HierText": r'"paragraphs"\s*:.*"vertices"',
    "Google Cloud Vision output": r'"(textAnnotations|fullTextAnnotation)"',
    "Amazon Textract output": r'"BlockType"',
    "Azure OCR output": r'"(analyzeResult|readResults?)"',
    "a SageMaker Ground Truth manifest": r'"source-ref"',
    "a Supervisely export": r'"classTitle"',
    "a Labelbox export": r'"(data_row|Labeled Data)"',
    "a Datumaro export": r'"label_id"\s*:',
    "a Create ML export": r'"annotations"\s*:.*"coordinates"',
    "docTR's detection labels": r'"polygons"\s*:',
    "MMOCR's detection labels": r'"instances"\s*:.*"(polygon|bbox)"',
    "ICDAR ArT, LSVT or ReCTS JSON": r'"illegibility"|"chars"\s*:.*"lines"\s*:',
    "a Tesseract box file": r"\A(?:(?:\S+|[ \t]) \d+ \d+ \d+ \d+ \d+( #.*?)?\r?\n){2}",
    "Tesseract's TSV output": r"\Alevel\tpage_num",
    "Total-Text": r"\Ax: \[\[",
    "MSRA-TD500, which has no texts": r"\A\d+ [01]( -?\d+){4} -?\d\.\d+\s",
    "UFPR-ALPR or RodoSol": r"(?m)^(position_plate|corners): ",
    "Roboflow's table of image classes": r"\Afilename(, [^,\n]+)+\n[^,\n]+(, [01])+\s",
    "ICDAR's list of where words were cut out": r"\A[^,\n]+\.\w{3,4}(, ?-?\d+){8,}\s",
    "a list of boxes for keras-yolo3": r"\A\S+\.\w{3,4}( \d+,\d+,\d+,\d+,\d+)+\s",
}


def foreign_name(head: str) -> str | None:
    return next(
        (n for n, sign in _SIGNS.items() if re.search(sign, head[:20_000], re.DOTALL)), None
    )


def refuse_binary(file: Path, start: bytes) -> None:
    for magic, (name, cure) in _STARTS.items():
        if start.startswith(magic):
            raise UserError(f"{file} is {name}. fedocr does not read that. {cure}")
    if kind := _SUFFIXES.get(file.suffix.lower()):
        raise UserError(f"{file} is {kind}. fedocr does not read that. {_CONVERT}")


def refuse_text(file: Path, head: str) -> None:
    if name := foreign_name(head):
        raise UserError(f"{file} is {name}. fedocr does not read that. {_CONVERT}") from None
