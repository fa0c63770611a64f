"""A site's bundle: the one file that is carried to a device."""

import json
import ssl
import tempfile
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ec

from fedocr.core.documents import check_format
from fedocr.core.errors import UserError
from fedocr.deploy.common import keys
from fedocr.runtime.modelfile import ModelFile

FORMAT = 1
MAX_UNPACKED_BYTES = 128 * 2**20


@dataclass(frozen=True)
class Bundle:
    site: str
    server: str
    """`host:port`"""
    public_key: str
    authority: str
    """The certificate, in PEM, that the server's must be signed with."""
    model: ModelFile
    """Untrained: it is here for its graphs."""
    private_key: ec.EllipticCurvePrivateKey | None

    @classmethod
    def load(cls, path: Path) -> "Bundle":
        if not path.is_file():
            raise UserError(f"{path}: no such bundle. `fedocr server add-site` writes one.")
        try:
            with zipfile.ZipFile(path) as archive:
                return cls._read(archive, path)
        except (
            *(zipfile.BadZipFile, zlib.error, ssl.SSLError),
            *(EOFError, KeyError, TypeError, ValueError),
        ) as error:
            raise UserError(
                f"{path} is not a site's bundle, or is damaged ({error}). Copy it again."
            ) from error

    @classmethod
    def _read(cls, archive: zipfile.ZipFile, path: Path) -> "Bundle":
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise UserError(f"{path} unpacks to more than the limit of 128 MiB for a bundle.")
        manifest = json.loads(archive.read("bundle.json"))
        check_format(path, manifest["format"], FORMAT)
        with tempfile.TemporaryDirectory() as scratch:
            model = ModelFile.load(Path(archive.extract("task.fedocr", scratch)))
        if model.released_hash != manifest["training_hash"]:
            raise ValueError("its model does not have the hash that it names")
        key, authority = None, archive.read("ca.crt").decode()
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=authority)
        if "site.key" in archive.namelist():
            key = keys.parse_private(archive.read("site.key"), path)
        site, server, public_key = (str(manifest[n]) for n in ("site", "server", "public_key"))
        return cls(site, server, public_key, authority, model, key)

    def key(self, path: Path | None) -> ec.EllipticCurvePrivateKey:
        """The site's private key: the file given, or else the bundle's own."""
        key = keys.read_private(path) if path else self.private_key
        if key is None:
            raise UserError(f"{self.site} keeps its own private key. Name that file with --key.")
        if keys.public_text(key.public_key()) != self.public_key:
            raise UserError(f"{path} is not the key that the server knows for {self.site}.")
        return key
