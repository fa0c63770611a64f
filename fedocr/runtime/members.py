"""A zip's members, read only once their sizes are known to be plausible."""

import zipfile
from pathlib import Path

from fedocr.core.errors import UserError

MAX_UNPACKED_BYTES = 2**30
MOST_PACKING = 150
"""A model with 99% of its weights pruned packs to about a fiftieth; zeros to a thousandth."""
SLACK = 2**24


class Members:
    """Sizes that contradict each other raise ValueError, as other damage does."""

    def __init__(self, archive: zipfile.ZipFile, path: Path, packed: int) -> None:
        self._archive = archive
        self.sizes = {member.filename: member.file_size for member in archive.infolist()}
        unpacked = sum(self.sizes.values())
        if unpacked > MAX_UNPACKED_BYTES:
            raise UserError(f"{path} unpacks to more than the limit of 1 GiB for a model.")
        if unpacked > 2 * SLACK + MOST_PACKING * packed:
            raise ValueError(f"its {packed:,} bytes unpack to {unpacked:,}, as no model's do")
        for member in archive.infolist():
            # Python unpacks the other methods without a bound.
            if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ValueError(f"{member.filename} is packed by another method than deflate")
            if member.flag_bits & 1:
                raise ValueError(f"{member.filename} is encrypted")

    def __contains__(self, name: str) -> bool:
        return name in self.sizes

    def limit(self, name: str, most: int, least: int = 0) -> None:
        if name in self and not least <= (size := self.sizes[name]) <= most:
            allowed = f"{most:,}" if least == most else f"at most {most:,}"
            raise ValueError(f"{name} has {size:,} bytes, and this model's has {allowed}")

    def read(self, name: str) -> bytes:
        """No more than its declared size, whatever its data unpacks to."""
        with self._archive.open(name) as stream:
            return stream.read(self.sizes[name] + 1)
