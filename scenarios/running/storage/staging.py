"""The folder `NAME.partial`, in which one run at a time prepares its results."""

import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Self

from limanda.sim.errors import OutsideError

_LOCK_FILE, _LEDGER_FILE = ".limanda-lock", ".limanda-ledger"


class StagingDir:
    """A user may keep files in it too, so each of ours is entered in a ledger before it is made."""

    def __init__(self, folder: Path) -> None:
        from filelock import FileLock

        self._output_folder, self.path = folder, folder.with_name(f"{folder.name}.partial")
        self._lock = FileLock(self.path / _LOCK_FILE, timeout=0)
        self._owned_paths: dict[str, None] = {}

    def __enter__(self) -> Self:
        self._acquire_lock()
        with suppress(FileNotFoundError):
            lines = (self.path / _LEDGER_FILE).read_bytes().decode("ascii", "replace").split("\n")
            for line in lines:
                if line.endswith(";"):
                    self._owned_paths[line[:-1]] = None
                elif line.endswith("!"):
                    self._owned_paths.pop(line[:-1], None)
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            if not any((self.path / name).exists() for name in self._owned_paths):
                (self.path / _LEDGER_FILE).unlink()
        with suppress(OSError):  # Windows refuses while it is held, and the lock then removes it.
            (self.path / _LOCK_FILE).unlink()
        self._lock.release()
        with suppress(OSError):
            self.path.rmdir()

    def mark_owned(self, *paths: Path) -> None:
        names = (path.relative_to(self.path).as_posix() for path in paths)
        if new := [name for name in names if name not in self._owned_paths]:
            self._append_to_ledger(*(f"{name};" for name in new))
            self._owned_paths |= dict.fromkeys(new)

    def disown(self, folder: Path) -> None:
        """Make a folder at the top the user's."""
        del self._owned_paths[folder.name]
        with suppress(OSError):
            self._append_to_ledger(f"{folder.name}!")

    def reserve_unique_path(self, start: str, folder: Path | None = None) -> Path:
        """A path that nothing has, since Windows renames onto no other."""
        while os.path.lexists(path := (folder or self.path) / f"{start}{secrets.token_hex(2)}"):
            pass
        self.mark_owned(path)
        return path

    def find_owned_folders(self, start: str) -> list[Path]:
        """Those of ours at the top whose names begin so, the oldest first."""
        paths = (self.path / name for name in self._owned_paths if name.startswith(start) and name.isalnum())
        return [path for path in paths if path.is_dir()]

    def remove_owned(self, path: Path) -> None:
        """Delete what is ours of a file or folder, as far as the system allows."""
        top = path.relative_to(self.path).as_posix()
        inside = (name for name in self._owned_paths if f"{name}/".startswith(f"{top}/") and ".." not in name)
        for each in (self.path / name for name in sorted(inside, reverse=True)):
            with suppress(OSError):
                each.rmdir() if each.is_dir() else each.unlink()

    def _append_to_ledger(self, *lines: str) -> None:
        """A line that was cut off lacks its last mark, and counts for nothing."""
        with (self.path / _LEDGER_FILE).open("ab") as ledger:
            ledger.write("".join(f"\n{line}" for line in lines).encode("ascii"))

    def _acquire_lock(self) -> None:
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
            if (self.path / _LOCK_FILE).exists():
                return
            self._lock.release()
        raise OutsideError(
            f"another run is writing {self._output_folder}; wait for it to end, or choose another folder"
        )
