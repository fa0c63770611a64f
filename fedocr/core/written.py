"""Which files of a folder fedocr wrote, so that --overwrite removes those and no others.

While a folder is `recording`, whatever goes into it through `core/files.py` is entered in its
journal. A writer has nothing to declare, and cannot replace a file that is somebody else's.
"""

import hashlib
import json
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from fedocr.core import files
from fedocr.core.errors import UserError

FORMAT = 1
ANY_CONTENT, INNER_FOLDER = "any", "folder"
"""These stand in a journal in place of a file's digest."""
_lock = threading.RLock()


@dataclass(frozen=True)
class Outputs:
    """What one kind of command writes. Each has its own journal, so they can share a folder."""

    name: str
    recognize: Callable[[Path], Iterable[Path]]
    """The outputs, and inner folders of this kind, in a folder from before there were journals."""
    top_names: tuple[str, ...] | None = None
    """If given, other files and folders that are there already are none of this command's."""
    changing: tuple[str, ...] = ()
    """The names of files that are rewritten all the time, and are ours whatever they hold."""


class OutputFolder:
    def __init__(self, path: Path, kind: Outputs) -> None:
        self.path, self.kind = path, kind
        self.journal = path / f".fedocr-{kind.name}"
        self.unrecorded: set[str] = set()
        """Names whose files, or what is under them, are neither guarded nor ever removed."""
        self._root = os.path.realpath(path) + os.sep
        self._spellings = (self._root, os.path.abspath(path) + os.sep)  # noqa: PTH100
        self._entries: dict[str, tuple[str, ...]] = {}
        self._stale: list[str] = []
        self._inputs: set[tuple[int, int] | None] = set()
        self._identities: set[tuple[int, int] | None] = set()
        self._read_journal()

    def own_files(self) -> Iterator[Path]:
        """Those that are still there, changed or not, with those of inner folders."""
        yield from (self.path / name for name in self._present())
        for inner in self._inner_folders():
            yield from inner.own_files()

    def refuse_foreign(self, names: Iterable[str]) -> None:
        """Stop now, rather than when the work is done and these are to be written."""
        for name in names:
            if name not in self._entries and os.path.lexists(self.path / name):
                raise UserError(files.in_the_way(self.path / name))
            for parent in list(PurePosixPath(name).parents)[:-1]:
                if (self.path / parent).is_file():
                    raise UserError(files.in_the_way(self.path / parent))

    def refuse_loss(self, inputs: Iterable[str | Path | None] = ()) -> None:
        """Stop if clearing the folder would cost an input, or somebody's changes."""
        files.refuse_inputs(self.own_files(), inputs)
        for name in self._present():
            path, digests = self.path / name, self._entries[name]
            if self._inputs and files.identity(path) in self._inputs:
                raise UserError(files.lost_input(path))
            if ANY_CONTENT not in digests and (path.is_symlink() or _digest(path) not in digests):
                raise UserError(
                    f"{path} has changed since fedocr wrote it, so not even --overwrite removes "
                    "it. Move or remove it, or choose another --out."
                )
        for inner in self._inner_folders():
            inner._inputs = self._inputs
            inner.refuse_loss()

    def clear(self) -> None:
        """The newest files go first, so that a kill leaves what an earlier moment had."""
        self.refuse_loss()
        if self._entries and not self.journal.exists():
            with suppress(OSError):  # Clearing may be what makes room on a full disk.
                self._append({})
        for inner in self._inner_folders():
            inner.clear()
            (inner.path / ".lock").unlink(missing_ok=True)
        self._remove(list(self._entries))
        self._remove_partial_files()
        self._prune(self._entries)
        self._entries, self._identities = {}, set()
        self.journal.unlink(missing_ok=True)

    @contextmanager
    def recording(self) -> Iterator["OutputFolder"]:
        if self.kind.top_names is not None and self.path.is_dir():
            ours = {*self.kind.top_names, *(name.partition("/")[0] for name in self._entries)}
            self.unrecorded |= {entry.name for entry in self.path.iterdir()} - ours
        self._identities = set(map(files.identity, self.own_files()))
        with _lock:
            files.recorders.append(self)
        try:
            yield self
        finally:
            with _lock:
                files.recorders.remove(self)

    @contextmanager
    def replacing(
        self, inputs: Iterable[str | Path | None] = (), names: Iterable[str] = ()
    ) -> Iterator[None]:
        """What this block writes takes the place of the earlier outputs, once it is all there.

        `names` are among the files to come.
        """
        if self.path.exists() and not self.path.is_dir():
            raise UserError(f"{self.path} is a file. --out names a folder.")
        self.refuse_foreign(names)
        self.refuse_loss(inputs)
        earlier, staged = list(self._entries), list[files.Staged]()
        try:
            with self.recording(), files.together() as staged:
                yield
                self.refuse_loss()
                self._stale = earlier
        except BaseException:
            self._prune(filter(None, (self._name(file.path) for file in staged)))
            raise
        self._entries = {name: self._entries[name][-1:] for name in self._present()}
        with suppress(OSError):  # The longer journal is as true.
            files.write_atomic(self.journal, _lines({"format": FORMAT}, self._entries))
        self._remove_partial_files()
        self._prune(earlier)

    def before_reading(self, file: os.stat_result) -> None:
        if (key := (file.st_dev, file.st_ino)) in self._identities:
            self._inputs.add(key)

    def before_writing(self, path: Path) -> None:
        if (name := self._name(path)) and not self._inner_recorder(path):
            self.refuse_foreign([name])

    def before_renaming(self, staged: Sequence[files.Staged]) -> None:
        """The journal comes first, so that a kill leaves no file that it lacks."""
        fresh: dict[str, tuple[str, ...]] = {}
        for file in staged:
            if not (name := self._name(file.path)):
                continue
            if inner := self._inner_recorder(file.path):
                name, digest = str(self._name(inner.path)), INNER_FOLDER
            elif name.rpartition("/")[2] in self.kind.changing:
                digest = ANY_CONTENT
            else:
                digest = _digest(file.partial)
            if self._entries.get(name, ())[-1:] != (digest,):
                fresh[name] = (digest,)
        if fresh:
            self._append(fresh)
        self._remove(self._stale)
        self._stale = []

    def _name(self, path: str | Path) -> str | None:
        """Within the folder, if it is for this journal."""
        given = os.path.abspath(path)  # noqa: PTH100
        if not given.startswith(self._spellings):
            given = os.path.join(os.path.realpath(Path(given).parent), Path(given).name)  # noqa: PTH118
        root = next((root for root in self._spellings if given.startswith(root)), None)
        if root is None:
            return None
        name = given.removeprefix(root).replace(os.sep, "/")
        is_spared = name in self.unrecorded or name.partition("/")[0] in self.unrecorded
        return None if is_spared or name == self.journal.name else name

    def _inner_recorder(self, path: str | Path) -> "OutputFolder | None":
        """A folder within this one, such as a sweep's run, that keeps its own journal."""
        for other in list(files.recorders):
            if (
                isinstance(other, OutputFolder)
                and other._root.startswith(self._root)
                and other._root != self._root
                and os.path.realpath(path).startswith(other._root)
            ):
                return other
        return None

    def _inner_folders(self) -> list["OutputFolder"]:
        paths = (self.path / name for name, kinds in self._entries.items() if INNER_FOLDER in kinds)
        return [OutputFolder(p, self.kind) for p in paths if p.is_dir() and not p.is_symlink()]

    def _present(self) -> list[str]:
        return [name for name in self._entries if (self.path / name).is_file()]

    def _remove(self, names: Sequence[str]) -> None:
        for name in reversed(names):
            if (self.path / name).is_file():
                (self.path / name).unlink()

    def _remove_partial_files(self) -> None:
        """Those that a kill has left."""
        for folder in {"", *(name.rpartition("/")[0] for name in self._entries)}:
            for partial in (self.path / folder).glob(files.PARTIAL_FILES):
                partial.unlink(missing_ok=True)

    def _prune(self, names: Iterable[str]) -> None:
        """Remove the folders of these names that are empty now."""
        folders = {
            name if INNER_FOLDER in self._entries.get(name, ()) else name.rpartition("/")[0]
            for name in names
        }
        for folder in sorted(filter(None, folders), reverse=True):
            for empty in (PurePosixPath(folder), *list(PurePosixPath(folder).parents)[:-1]):
                with suppress(OSError):
                    (self.path / empty).rmdir()

    def _append(self, fresh: dict[str, tuple[str, ...]]) -> None:
        with _lock, files.naming(self.journal):
            if self.journal.exists():
                with self.journal.open("ab") as stream:
                    stream.write(_lines(None, fresh))
                    stream.flush()
                    os.fsync(stream.fileno())
            else:
                partial = files.Staged(str(self.journal), "0" * 8).partial
                try:
                    with files.naming(self.journal, partial), partial.open("wb") as stream:
                        stream.write(_lines({"format": FORMAT}, self._entries))
                        stream.write(_lines(None, fresh))
                        stream.flush()
                        os.fsync(stream.fileno())
                    partial.replace(self.journal)
                finally:
                    partial.unlink(missing_ok=True)
            for name, digests in fresh.items():
                self._entries[name] = self._entries.pop(name, ()) + digests

    def _read_journal(self) -> None:
        if not self.journal.is_file():
            for path in self.kind.recognize(self.path) if self.path.is_dir() else ():
                name = path.relative_to(self.path).as_posix()
                if path.exists() and path.resolve() == Path(self._root, name):  # No link.
                    changing = ANY_CONTENT if path.name in self.kind.changing else None
                    digest = INNER_FOLDER if path.is_dir() else changing or _digest(path)
                    self._entries[name] = (digest,)
            return
        with self.journal.open("rb") as stream:
            for line in stream:
                with suppress(ValueError, TypeError, KeyError):  # A line that a kill cut short.
                    entry = json.loads(line)
                    if isinstance(entry, dict) and entry["format"] > FORMAT:
                        raise UserError(f"a newer fedocr wrote {self.path}. Upgrade fedocr.")
                    name, digest = entry
                    if _stays_inside(name):
                        self._entries[name] = (*self._entries.pop(name, ()), digest)


def _stays_inside(name: str) -> bool:
    path = Path(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts


def _lines(header: dict[str, int] | None, entries: dict[str, tuple[str, ...]]) -> bytes:
    """Each begins its own line, whatever a kill has left at the end of the journal."""
    rows = (json.dumps([name, digest]) for name, digests in entries.items() for digest in digests)
    return ((json.dumps(header) if header else "") + "".join(f"\n{row}" for row in rows)).encode()


def _digest(path: Path) -> str:
    with path.open("rb") as stream:
        digest = hashlib.sha256()
        while block := stream.read(2**16):
            digest.update(block)
    return digest.hexdigest()[:16]
