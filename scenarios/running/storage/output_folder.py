"""Replaces a folder of results whole or not at all, and never deletes a user's files.

`OutputFolder` has the new results written to a draft inside a `StagingDir`. Two renames then follow: the old
folder becomes a backup, and the draft becomes the folder. If the process ends between the two, the next run
or reader puts the backup back. The folder's manifest tells limanda's files from the user's.
"""

import filecmp
import os
import re
import shutil
import time
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, count, islice
from pathlib import Path
from typing import Self

from limanda.scenarios.running.storage.manifest import finalise_manifest, find_owned_files, walk_files
from limanda.scenarios.running.storage.staging import StagingDir
from limanda.sim.errors import InputError, OutsideError
from limanda.sim.files import utf8_path, wrap_os_errors

# These prefixes begin the names of folders in the staging directory.
_DRAFT_PREFIX = "d"
"""A draft holds new results while they are written."""
_BACKUP_PREFIX = "e"
"""A backup holds complete earlier results, which go back if the draft fails to replace them."""
_OUTDATED_PREFIX = "x"
"""An outdated folder holds earlier results that are being deleted."""
_OS_METADATA_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}
"""The files that file managers leave in folders. They are carried over to the new results."""
_REPORT_FILES = {"overview.png", "report.html"}
"""The files that a user may add to results. They are carried over, unless the new results have their own."""
_WINDOWS_DEVICE_PATTERN = re.compile(r"(con|prn|aux|nul|com[\d¹²³]|lpt[\d¹²³]) *(\..*)?", re.IGNORECASE)


class OutputFolder:
    """The destination of a run's results, which a `with` block locks against other runs.

    Entering the block refuses a folder that is read-only or holds a user's files, so that no work is wasted.
    Inside the block, `write_atomically` replaces the contents.

    Parameters
    ----------
    folder
        Where the results go. It need not exist yet.
    adds
        The names of the report files that the new results will have, such as "report.html".
    """

    def __init__(self, folder: str | Path, adds: Collection[str] = ()) -> None:
        given = Path(folder).expanduser()
        self._new_report_files = adds
        if os.name == "nt":
            device = next(filter(is_windows_device_name, given.parts), None)
            if device:
                raise InputError(f"Windows allows no folder named {device}; choose another")
        with wrap_os_errors(f"write {folder}"):
            try:
                current_folder = Path.cwd()
            except FileNotFoundError:
                raise OutsideError("the current folder has been deleted; change to another") from None
            self.folder = given.resolve()
            utf8_path(self.folder)
        if self.folder in (current_folder, *current_folder.parents) or not self.folder.name:
            raise InputError(f"{self.folder} is or holds the current folder; name a new one for the results")
        self.staging = StagingDir(self.folder)
        self._exit_stack = ExitStack()

    def __enter__(self) -> Self:
        with self.wrap_write_errors(), ExitStack() as stack:
            if (
                self.folder.name.startswith("run-")
                and self.folder / "run.json" in find_owned_files(self.folder.parent).intact
            ):
                raise InputError(f"{self.folder} is a part of a comparison; choose another folder")
            stack.enter_context(self.staging)
            self._roll_back_unfinished()
            self._check_user_files(self._new_report_files)
            if self.folder.exists() and not os.access(self.folder, os.W_OK):
                raise OutsideError(f"cannot write {self.folder}: it is read-only")
            self._exit_stack = stack.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        self._exit_stack.close()

    @contextmanager
    def wrap_write_errors(self) -> Iterator[None]:
        """Report an error of the system in the `with` block as a failure to write this folder."""
        with wrap_os_errors(f"write {self.folder}"):
            yield

    @contextmanager
    def write_atomically(self) -> Iterator[Path]:
        """Give the `with` block an empty draft folder, which replaces the output folder afterwards.

        The block must write a manifest in the draft. If the output folder cannot be replaced, the draft is
        kept and the error says where.
        """
        try:
            with self.wrap_write_errors():
                draft = self.staging.reserve_unique_path(_DRAFT_PREFIX)
                draft.mkdir()
                yield draft
                finalise_manifest(draft)
                backup = self.staging.reserve_unique_path(_BACKUP_PREFIX)
                outdated = self.staging.reserve_unique_path(_OUTDATED_PREFIX)
            try:
                self._swap_in_draft(draft, backup)
            except InputError as error:
                preserved = self._preserve_draft(draft)
                raise OutsideError(f"{error}. The new results are kept in {preserved}") from None
        finally:
            with suppress(OSError):
                self._roll_back_unfinished()
        with suppress(OSError):  # The next run clears what is left.
            self._delete_old_results(outdated)

    def _swap_in_draft(self, draft: Path, backup: Path) -> None:
        """Copy the user's files to the draft, move the folder to `backup`, and put the draft in its place."""
        with self.wrap_write_errors():
            for user_file in self._check_user_files({path.name for path in draft.iterdir()}):
                copy = draft / user_file.relative_to(self.folder)
                if copy.parent.is_dir():
                    shutil.copyfile(user_file, copy)
            if self.folder.exists():
                with suppress(OSError):
                    shutil.copymode(self.folder, draft)
                _rename_with_retries(self.folder, backup)
            _rename_with_retries(draft, self.folder)

    def _preserve_draft(self, draft: Path) -> Path:
        """Put a draft where no later run will delete it, and return its path.

        The draft becomes `NAME-new`, `NAME-new-2` and so on. If it cannot be moved, it stays in the staging
        directory as a folder of the user's.
        """
        with suppress(OSError):
            for number in count(1):
                suffix = f"-{number}" if number > 1 else ""
                target = self.folder.with_name(f"{self.folder.name}-new{suffix}")
                if not target.exists():
                    return _rename_with_retries(draft, target)
        self.staging.disown(draft)
        return draft

    def _roll_back_unfinished(self) -> None:
        """Put the latest backup back if the output folder is missing or empty, and delete any drafts.

        A run may have ended between its two renames.
        """
        legacy = self.staging.path / "earlier"  # As format version 1 left it.
        backups = [legacy] if find_owned_files(legacy).intact else []
        backups += self.staging.find_owned_folders(_BACKUP_PREFIX)
        if backups and not (self.folder.exists() and any(self.folder.iterdir())):
            with suppress(FileNotFoundError):
                self.folder.rmdir()
            _rename_with_retries(backups[-1], self.folder)
        for draft in self.staging.find_owned_folders(_DRAFT_PREFIX):
            shutil.rmtree(draft, ignore_errors=True)

    def _delete_old_results(self, outdated: Path) -> None:
        """Delete limanda's files in the backups, and move any other files there to the new results.

        A backup is first renamed as outdated, so that a half-deleted one is never restored as if whole.
        """
        for backup in self.staging.find_owned_folders(_BACKUP_PREFIX):
            target = self.staging.reserve_unique_path(_OUTDATED_PREFIX) if outdated.exists() else outdated
            _rename_with_retries(backup, target)
        for folder in self.staging.find_owned_folders(_OUTDATED_PREFIX):
            owned = find_owned_files(folder).intact
            for path in owned:
                path.unlink()
            subfolders = {parent for path in owned for parent in path.parents if folder in parent.parents}
            for subfolder in sorted(subfolders, reverse=True):
                with suppress(OSError):
                    subfolder.rmdir()
            _move_remaining_files(folder, self.folder)

    def _check_user_files(self, new_names: Collection[str]) -> list[Path]:
        """List the user's files to carry over to the new results, or raise an error if others are there.

        `new_names` are the names of files that the new results will have. A file that limanda wrote and the
        user has edited counts as the user's.
        """
        if not self.folder.exists():
            return []
        if not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file; name a folder for the results")
        intact, edited = find_owned_files(self.folder)
        owned = {*intact, *edited}
        allowed_names = set(_OS_METADATA_FILES)
        if intact:
            allowed_names |= _REPORT_FILES.difference(new_names)
        added = (path for path in walk_files(self.folder) if path not in owned)
        user_files = list(islice(chain(edited, added), 1000))
        refused = [path for path in user_files if path.name not in allowed_names]
        if refused:
            names = sorted(
                path.relative_to(self.folder).as_posix() + (" as it was edited" if path in edited else "")
                for path in refused
            )
            raise InputError(
                f"{self.folder} holds other files ({', '.join(names[:3])}), so it is not overwritten; "
                "move them, or choose another folder"
            )
        return user_files


def is_windows_device_name(name: str) -> bool:
    """Say whether Windows reserves a name for a device, as it does `aux`, `com1` and `nul.txt`."""
    return _WINDOWS_DEVICE_PATTERN.fullmatch(name) is not None


def restore_interrupted_folder(folder: Path) -> None:
    """Put back the earlier results of a missing folder, if a run was ended while it replaced them."""
    if folder.exists():
        return
    destination = OutputFolder(folder)
    if destination.staging.path.is_dir():
        with destination:  # Entering rolls back whatever is unfinished.
            pass


def _move_remaining_files(old: Path, new: Path) -> None:
    """Move what is left of a folder into the folder that has replaced it, and remove the old folder.

    Nothing is overwritten. A file whose name is taken is deleted if the two are identical. Otherwise it
    stays, and removing the old folder raises an `OSError`.
    """
    for path in list(old.iterdir()):
        target = new / path.name
        if not os.path.lexists(target):
            path.rename(target)
        elif path.is_dir() and not path.is_symlink() and target.is_dir():
            _move_remaining_files(path, target)
        elif path.is_file() and filecmp.cmp(path, target, shallow=False):
            path.unlink()
    old.rmdir()


def _rename_with_retries(path: Path, target: Path) -> Path:
    """Rename a path, with retries on Windows, where a virus scanner or indexer may briefly hold a file."""
    if os.name == "nt":
        for seconds in (0.05, 0.2, 0.5, 1.0):
            with suppress(PermissionError):
                return path.rename(target)
            time.sleep(seconds)
    return path.rename(target)
