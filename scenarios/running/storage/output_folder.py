"""Puts new results in the place of earlier ones, whole or not at all, and deletes nothing of a user's."""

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

_DRAFT_PREFIX, _BACKUP_PREFIX, _OUTDATED_PREFIX = "d", "e", "x"
"""How the names of folders in the workshop begin."""
_OS_METADATA_FILES = {".DS_Store", "Thumbs.db", "desktop.ini"}
_REPORT_FILES = {"overview.png", "report.html"}
"""A user may add these to results. They then stay, as the system's litter does."""
_WINDOWS_DEVICE_PATTERN = re.compile(r"(con|prn|aux|nul|com[\d¹²³]|lpt[\d¹²³]) *(\..*)?", re.IGNORECASE)


class OutputFolder:
    """A folder of results, held by one run. `adds` names the illustrations that the new results will have."""

    def __init__(self, folder: str | Path, adds: Collection[str] = ()) -> None:
        given, self._new_report_files = Path(folder).expanduser(), adds
        if os.name == "nt" and (device := next(filter(is_windows_device_name, given.parts), None)):
            raise InputError(f"Windows allows no folder named {device}; choose another")
        with wrap_os_errors(f"write {folder}"):
            try:
                here = Path.cwd()
            except FileNotFoundError:
                raise OutsideError("the current folder has been deleted; change to another") from None
            self.folder = given.resolve()
            utf8_path(self.folder)
        if self.folder in (here, *here.parents) or not self.folder.name:
            raise InputError(f"{self.folder} is or holds the current folder; name a new one for the results")
        self.staging, self._exit_stack = StagingDir(self.folder), ExitStack()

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
        with wrap_os_errors(f"write {self.folder}"):
            yield

    @contextmanager
    def write_atomically(self) -> Iterator[Path]:
        """An empty folder to fill and give a record, which then takes the destination's place."""
        try:
            with self.wrap_write_errors():
                (draft := self.staging.reserve_unique_path(_DRAFT_PREFIX)).mkdir()
                yield draft
                finalise_manifest(draft)
                earlier, outdated = (
                    self.staging.reserve_unique_path(_BACKUP_PREFIX),
                    self.staging.reserve_unique_path(_OUTDATED_PREFIX),
                )
            try:
                self._swap_in_draft(draft, earlier)
            except InputError as error:
                raise OutsideError(
                    f"{error}. The new results are kept in {self._preserve_draft(draft)}"
                ) from None
        finally:
            with suppress(OSError):
                self._roll_back_unfinished()
        with suppress(OSError):  # The next run clears what is left.
            self._delete_old_results(outdated)

    def _swap_in_draft(self, draft: Path, earlier: Path) -> None:
        with self.wrap_write_errors():
            for each in self._check_user_files({path.name for path in draft.iterdir()}):
                if (copy := draft / each.relative_to(self.folder)).parent.is_dir():
                    shutil.copyfile(each, copy)
            if self.folder.exists():
                with suppress(OSError):
                    shutil.copymode(self.folder, draft)
                _rename_with_retries(self.folder, earlier)
            _rename_with_retries(draft, self.folder)

    def _preserve_draft(self, draft: Path) -> Path:
        """Put a draft where no run will clear it away: beside the folder or, failing that, where it is."""
        names = (f"{self.folder.name}-new{f'-{number}' * (number > 1)}" for number in count(1))
        with suppress(OSError):
            return _rename_with_retries(
                draft, next(it for it in map(self.folder.with_name, names) if not it.exists())
            )
        self.staging.disown(draft)
        return draft

    def _roll_back_unfinished(self) -> None:
        """Undo what was begun and not finished. A run may have ended between its two renames."""
        legacy = self.staging.path / "earlier"  # As format version 1 left it.
        earlier = [legacy] * bool(find_owned_files(legacy).intact) + self.staging.find_owned_folders(
            _BACKUP_PREFIX
        )
        if earlier and not (self.folder.exists() and any(self.folder.iterdir())):
            with suppress(FileNotFoundError):
                self.folder.rmdir()
            _rename_with_retries(earlier[-1], self.folder)
        for draft in self.staging.find_owned_folders(_DRAFT_PREFIX):
            shutil.rmtree(draft, ignore_errors=True)

    def _delete_old_results(self, outdated: Path) -> None:
        """Earlier results change their name first, so that a part of them is never taken for the whole."""
        for each in self.staging.find_owned_folders(_BACKUP_PREFIX):
            _rename_with_retries(
                each, self.staging.reserve_unique_path(_OUTDATED_PREFIX) if outdated.exists() else outdated
            )
        for folder in self.staging.find_owned_folders(_OUTDATED_PREFIX):
            ours = find_owned_files(folder).intact
            for path in ours:
                path.unlink()
            for inner in sorted(
                {it for path in ours for it in path.parents if folder in it.parents}, reverse=True
            ):
                with suppress(OSError):
                    inner.rmdir()
            _move_remaining_files(folder, self.folder)

    def _check_user_files(self, new: Collection[str]) -> list[Path]:
        """Those of the user's that go with the new results. Any other is a reason to refuse."""
        if not self.folder.exists():
            return []
        if not self.folder.is_dir():
            raise InputError(f"{self.folder} is a file; name a folder for the results")
        intact, edited = find_owned_files(self.folder)
        ours, welcome = (
            {*intact, *edited},
            _OS_METADATA_FILES | (_REPORT_FILES.difference(new) if intact else set()),
        )
        others = chain(edited, (each for each in walk_files(self.folder) if each not in ours))
        found = list(islice(others, 1000))
        if refused := [each for each in found if each.name not in welcome]:
            names = sorted(
                each.relative_to(self.folder).as_posix() + " as it was edited" * (each in edited)
                for each in refused
            )
            raise InputError(
                f"{self.folder} holds other files ({', '.join(names[:3])}), so it is not overwritten; "
                "move them, or choose another folder"
            )
        return found


def is_windows_device_name(name: str) -> bool:
    """Whether Windows keeps a name for a device."""
    return _WINDOWS_DEVICE_PATTERN.fullmatch(name) is not None


def restore_interrupted_folder(folder: Path) -> None:
    """Put back the earlier results of a folder that is missing, if a run was ended as it replaced them."""
    if not folder.exists() and (destination := OutputFolder(folder)).staging.path.is_dir():
        with destination:
            pass


def _move_remaining_files(old: Path, new: Path) -> None:
    """Move what is left of a folder into the one that has replaced it, as far as there is room."""
    for each in list(old.iterdir()):
        if not os.path.lexists(target := new / each.name):
            each.rename(target)
        elif each.is_dir() and not each.is_symlink() and target.is_dir():
            _move_remaining_files(each, target)
        elif each.is_file() and filecmp.cmp(each, target, shallow=False):
            each.unlink()
    old.rmdir()


def _rename_with_retries(path: Path, to: Path) -> Path:
    """On Windows, a virus scanner or an indexer may hold a new file for a moment."""
    for pause in (0.05, 0.2, 0.5, 1.0) if os.name == "nt" else ():
        with suppress(PermissionError):
            return path.rename(to)
        time.sleep(pause)
    return path.rename(to)
