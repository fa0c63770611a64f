"""The folder that holds a server's identity: certificates, sites, models and records."""

import json
import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from fedocr.core.documents import check_format, read_document
from fedocr.core.errors import UserError
from fedocr.core.files import exclusive, write_json
from fedocr.deploy.common.keys import wire_form
from fedocr.deploy.common.options import Addresses
from fedocr.deploy.server.certificates import Certificates

FORMAT = 1
_SITE_NAME = re.compile(r"\w[\w.-]{0,63}")


@dataclass(frozen=True)
class SiteRecord:
    name: str
    public_key: str
    added: str
    revoked: str | None = None

    @cached_property
    def wire_key(self) -> bytes:
        return wire_form(self.public_key)


class ServerFolder:
    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.settings_path = self.path / "server.toml"
        self.task_model = self.path / "task.fedocr"
        self.start_model = self.path / "start.fedocr"
        self.link_secret = self.path / "link.secret"
        self.journal = self.path / "journal.jsonl"
        self.certificates = Certificates(self.path / "certificates")
        self._sites: tuple[object, list[SiteRecord]] = (None, [])

    @classmethod
    def open(cls, path: Path) -> "ServerFolder":
        folder = cls(path)
        if not folder.settings_path.is_file():
            raise UserError(
                f"{path} is not a server's folder. Make one with `fedocr server init`, or name "
                "yours with --dir."
            )
        return folder

    def offered_models(self) -> list[Path]:
        """The one in the bundles, and those that runs have asked the sites to approve."""
        return [self.task_model, *sorted((self.path / "models").glob("*.fedocr"))]

    @cached_property
    def addresses(self) -> Addresses:
        return read_document(Addresses, self.settings_path)

    def read_record(self, name: str) -> dict[str, Any]:
        """One of the folder's JSON files; empty if it has not been written yet."""
        path = self.path / f"{name}.json"
        try:
            record = json.loads(path.read_bytes())
            check_format(path, record.pop("format"), FORMAT)
        except FileNotFoundError:
            return {}
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise UserError(f"{path} is damaged ({error}). Restore it from a backup.") from error
        return record

    def write_record(self, name: str, record: dict[str, Any]) -> None:
        write_json(self.path / f"{name}.json", {"format": FORMAT} | record)

    def sites(self) -> list[SiteRecord]:
        """Revoked ones too. Cheap enough to call for every request."""
        stat = (self.path / "sites.json").stat()
        version = (stat.st_ino, stat.st_mtime_ns, stat.st_size)
        if version != self._sites[0]:
            self._sites = version, [SiteRecord(**r) for r in self.read_record("sites")["sites"]]
        return self._sites[1]

    def active_sites(self) -> list[SiteRecord]:
        return [site for site in self.sites() if not site.revoked]

    @contextmanager
    def adding_site(self, name: str, public_key: str) -> Iterator[None]:
        """The site is admitted only if the block, which writes its bundle, succeeds."""
        if not _SITE_NAME.fullmatch(name):
            raise UserError(
                f"{name!r} cannot name a site. Use up to 64 letters, digits, '.', '-' and '_'."
            )
        with FileLock(self.path / ".sites.lock"):
            for site in self.sites():
                if site.name == name and not site.revoked:
                    raise UserError(f"there is a site {name} already. To replace it, revoke it.")
                if site.public_key == public_key:
                    raise UserError(f"this key has been given to {site.name}. Make a new one.")
            yield
            self.save_sites([*self.sites(), SiteRecord(name, public_key, now())])

    def revoke(self, name: str) -> None:
        with FileLock(self.path / ".sites.lock"):
            active = {site.name: site for site in self.active_sites()}
            if name not in active:
                known = ", ".join(active) or "none"
                raise UserError(f"there is no site {name!r} to revoke. The sites are: {known}.")
            self.save_sites(
                [replace(s, revoked=now()) if s == active[name] else s for s in self.sites()]
            )

    def save_sites(self, sites: list[SiteRecord]) -> None:
        self.write_record("sites", {"sites": [asdict(site) for site in sites]})

    def journal_lock(self) -> FileLock:
        return FileLock(self.path / ".journal.lock")

    def delivery_lock(self) -> FileLock:
        return FileLock(self.path / ".delivery.lock")

    def only_one(self, command: str) -> AbstractContextManager[None]:
        refusal = f"`fedocr server {command}` is already running for {self.path}. Stop it first."
        # `status` holds the lock for an instant.
        return exclusive(self.path / f".{command}.lock", refusal, wait=1)

    def is_running(self, command: str) -> bool:
        try:
            with FileLock(self.path / f".{command}.lock", blocking=False):
                return False
        except Timeout:
            return True


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
