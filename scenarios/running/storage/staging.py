"""The folder `NAME.partial`, in which one run at a time prepares its results."""

import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Self

from limanda.sim.errors import OutsideError

_LOCK, _LEDGER = ".limanda-lock", ".limanda-ledger"


class StagingDir:
    """A user may keep files in it too, so each of ours is entered in a ledger before it is made."""

    def __init__(self, folder: Path) -> None:
        from filelock import FileLock

        self._folder, self.path = folder, folder.with_name(f"{folder.name}.partial")
        self._lock = FileLock(self.path / _LOCK, timeout=0)
        self._claimed: dict[str, None] = {}

    def __enter__(self) -> Self:
        self._take_lock()
        with suppress(FileNotFoundError):
            lines = (self.path / _LEDGER).read_bytes().decode("ascii", "replace").split("\n")
            for line in lines:
                if line.endswith(";"):
                    self._claimed[line[:-1]] = None
                elif line.endswith("!"):
                    self._claimed.pop(line[:-1], None)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            if not any((self.path / name).exists() for name in self._claimed):
                (self.path / _LEDGER).unlink()
        with suppress(OSError):  # Windows refuses while it is held, and the lock then removes it.
            (self.path / _LOCK).unlink()
        self._lock.release()
        with suppress(OSError):
            self.path.rmdir()

    def claim(self, *paths: Path) -> None:
        names = (path.relative_to(self.path).as_posix() for path in paths)
        if new := [name for name in names if name not in self._claimed]:
            self._enter(*(f"{name};" for name in new))
            self._claimed |= dict.fromkeys(new)

    def disclaim(self, folder: Path) -> None:
        """Make a folder at the top the user's."""
        del self._claimed[folder.name]
        with suppress(OSError):
            self._enter(f"{folder.name}!")

    def new_name(self, start: str, folder: Path | None = None) -> Path:
        """A path that nothing has, since Windows renames onto no other."""
        while os.path.lexists(path := (folder or self.path) / f"{start}{secrets.token_hex(2)}"):
            pass
        self.claim(path)
        return path

    def folders(self, start: str) -> list[Path]:
        """Those of ours at the top whose names begin so, the oldest first."""
        paths = (self.path / name for name in self._claimed if name.startswith(start) and name.isalnum())
        return [path for path in paths if path.is_dir()]

    def remove(self, path: Path) -> None:
        """Delete what is ours of a file or folder, as far as the system allows."""
        top = path.relative_to(self.path).as_posix()
        inside = (name for name in self._claimed if f"{name}/".startswith(f"{top}/") and ".." not in name)
        for each in (self.path / name for name in sorted(inside, reverse=True)):
            with suppress(OSError):
                each.rmdir() if each.is_dir() else each.unlink()

    def _enter(self, *lines: str) -> None:
        """A line that was cut off lacks its last mark, and counts for nothing."""
        with (self.path / _LEDGER).open("ab") as ledger:
            ledger.write("".join(f"\n{line}" for line in lines).encode("ascii"))

    def _take_lock(self) -> None:
        from filelock import Timeout

        for _ in range(3):  # A run that is just ending takes the lock's file and the folder away.
            try:
                self.path.mkdir(parents=True, exist_ok=True)
                self._lock.acquire()
            except Timeout:
                break
            except FileNotFoundError:
                if not self.path.parent.is_dir():
                    raise
                continue
            if (self.path / _LOCK).exists():
                return
            self._lock.release()
        raise OutsideError(
            f"another run is writing {self._folder}; wait for it to end, or choose another folder"
        )
