"""`fedocr server add-site`."""

import json
import zipfile
from pathlib import Path

from fedocr.core.files import atomic_writer, holds, refuse_existing
from fedocr.deploy.common import keys
from fedocr.deploy.common.bundle import FORMAT
from fedocr.deploy.server.folder import ServerFolder
from fedocr.runtime.modelfile import ModelFile


def add_site(
    folder: ServerFolder, name: str, out: Path, public_key: Path | None, overwrite: bool
) -> None:
    """Admit a site, and write its bundle. Given a public key, the bundle holds no secret."""
    members = {
        "ca.crt": folder.certificates.authority.read_bytes(),
        "task.fedocr": folder.task_model.read_bytes(),
    }
    if public_key:
        public = keys.read_public(public_key)
    else:
        key = keys.new_key()
        public, members["site.key"] = keys.public_text(key.public_key()), keys.private_text(key)
    manifest = {
        "format": FORMAT,
        "site": name,
        "server": folder.addresses.public,
        "public_key": public,
        "training_hash": ModelFile.load(folder.task_model).released_hash,
    }
    members["bundle.json"] = json.dumps(manifest, indent=2).encode()
    with folder.adding_site(name, public):
        # Of the files in the server's own folder, only a bundle may be replaced.
        own = (path for path in folder.path.rglob("*") if not _is_bundle(path))
        refuse_existing(out, overwrite, [public_key, *own] if out.exists() else ())
        with atomic_writer(out, keys.PRIVATE) as stream, zipfile.ZipFile(stream, "w") as archive:
            for member, content in members.items():
                archive.writestr(member, content)


def _is_bundle(path: Path) -> bool:
    return holds(path, lambda head: head.startswith(b"PK") and head[30:36] == b"ca.crt")
