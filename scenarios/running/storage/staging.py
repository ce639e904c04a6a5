"""Manages the folder `NAME.partial`, in which one run at a time prepares the results for `NAME`.

`OutputFolder` keeps its drafts and backups there, and `CheckpointStore` keeps finished batches.
"""

import os
import secrets
from contextlib import suppress
from pathlib import Path
from typing import Self

from limanda.sim.errors import OutsideError

_LOCK_FILE = ".limanda-lock"
_LEDGER_FILE = ".limanda-ledger"


def staging_path(folder: Path) -> Path:
    """Return the path of the staging folder that lies beside an output folder."""
    return folder.with_name(f"{folder.name}.partial")


class StagingDir:
    """The locked working folder beside an output folder, with a ledger of the paths that limanda made in it.

    A user may keep files in the folder too. So each of limanda's paths is entered in the ledger before it is
    made, and only those *owned* paths are ever deleted. The ledger is a text file that only grows: the line
    `PATH;` owns a path, and `PATH!` disowns it.

    Entering a `with` block takes the lock and reads the ledger. Leaving it releases the lock, and removes the
    folder if nothing is left in it.
    """

    def __init__(self, folder: Path) -> None:
        from filelock import FileLock

        self._output_folder = folder
        self.path = staging_path(folder)
        self._lock = FileLock(self.path / _LOCK_FILE, timeout=0)
        self._owned_paths: dict[str, None] = {}  # An ordered set of relative paths, oldest first.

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
        with suppress(OSError):  # Windows refuses while the lock is held, but removes the file on release.
            (self.path / _LOCK_FILE).unlink()
        self._lock.release()
        with suppress(OSError):
            self.path.rmdir()

    def mark_owned(self, *paths: Path) -> None:
        """Enter paths in the ledger as limanda's. Call this before making them."""
        names = (path.relative_to(self.path).as_posix() for path in paths)
        if new_names := [name for name in names if name not in self._owned_paths]:
            self._append_to_ledger(*(f"{name};" for name in new_names))
            self._owned_paths |= dict.fromkeys(new_names)

    def disown(self, folder: Path) -> None:
        """Hand a top-level folder over to the user, so that no run deletes it."""
        del self._owned_paths[folder.name]
        with suppress(OSError):
            self._append_to_ledger(f"{folder.name}!")

    def reserve_unique_path(self, prefix: str, folder: Path | None = None) -> Path:
        """Own and return an unused path with a random name, in `folder` or else at the top level.

        The path is not created, since Windows cannot rename onto a path that exists.
        """
        while True:
            path = (folder or self.path) / f"{prefix}{secrets.token_hex(2)}"
            if not os.path.lexists(path):
                self.mark_owned(path)
                return path

    def find_owned_folders(self, prefix: str) -> list[Path]:
        """List the owned top-level folders whose names begin with a prefix, oldest first."""
        paths = (self.path / name for name in self._owned_paths if name.startswith(prefix) and name.isalnum())
        return [path for path in paths if path.is_dir()]

    def remove_owned(self, path: Path) -> None:
        """Delete the owned parts of a file or folder, as far as the system allows."""
        top = path.relative_to(self.path).as_posix()
        inside = (name for name in self._owned_paths if f"{name}/".startswith(f"{top}/") and ".." not in name)
        for name in sorted(inside, reverse=True):  # A folder's contents come before the folder.
            owned = self.path / name
            with suppress(OSError):
                if owned.is_dir():
                    owned.rmdir()
                else:
                    owned.unlink()

    def _append_to_ledger(self, *lines: str) -> None:
        """Add lines to the ledger. A line that a crash cuts short lacks its closing mark, and is ignored."""
        with (self.path / _LEDGER_FILE).open("ab") as ledger:
            ledger.write("".join(f"\n{line}" for line in lines).encode("ascii"))

    def _acquire_lock(self) -> None:
        """Make the folder and lock it, or raise an `OutsideError` if another run holds the lock."""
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
