"""Tests the command with troublesome folders and terminals, and where Windows behaves differently."""

import errno
import io
import os
import subprocess
import sys
from pathlib import Path

import pytest

from limanda.cli import main, options
from limanda.scenarios import bundled
from limanda.scenarios.running.storage import checkpoints, log_cache
from support import fishery, names_in, refused, written

SHORT = ("--set", "years=[2001,2002]", "--no-report")


def named(name):
    return written("own.toml", f'name = "{name}"\n' + bundled()["cod"].read_text("utf-8"))


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(
    ("error", "words"),
    [
        (OSError(errno.ENOSPC, "No space left on device"), "the disk is full"),
        (OSError(errno.EROFS, "Read-only file system"), "Read-only file system"),
        (MemoryError(), "there is not enough memory"),
    ],
)
def test_trouble_with_a_folder_gets_one_line(limanda, monkeypatch, error, words):
    monkeypatch.setattr(checkpoints.CheckpointStore, "save", failing(error))
    printed = limanda("run", "cod", *SHORT, "--out", "out", status=2)
    assert printed.err == f"Error: cannot write {Path('out').resolve()}: {words}\n"
    assert names_in() == []


def test_trouble_with_the_temporary_file_of_a_large_log_gets_one_line(monkeypatch):
    monkeypatch.setattr(log_cache, "MAX_BYTES_IN_MEMORY", 0)
    monkeypatch.setattr(log_cache.tempfile, "TemporaryFile", failing(OSError(errno.ENOSPC, "")))
    with refused("cannot keep the log in a temporary file: the disk is full"):
        fishery().run(replicates=2001)


def test_a_scripts_own_trouble_with_a_file_stays_its_own():
    with pytest.raises(FileNotFoundError):
        fishery().with_process(lambda _: Path("missing").read_text()).run(out="out")


def test_a_folder_that_is_read_only_is_refused_before_the_work(monkeypatch):
    fishery().run(out="out")
    monkeypatch.setattr(os, "access", lambda path, *_, **__: Path(path).name != "out")
    with refused("read-only"):
        fishery().with_process(lambda _: 1 / 0).run(out="out")


def test_a_file_in_the_way_of_a_folder_is_named(limanda):
    written("runs")
    assert limanda("run", "cod", *SHORT, status=2).err.startswith("Error: cannot write")


def test_a_terminal_that_lacks_a_letter_gets_a_stand_in(monkeypatch):
    class Terminal(io.BytesIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(screen := Terminal(), "cp1252"))
    with pytest.raises(SystemExit) as end:
        main(["check", str(named("Łódź"))])
    assert end.value.code == 0 and "?ód?" in screen.getvalue().decode("cp1252")


def test_a_default_folder_has_only_letters_that_the_system_has(monkeypatch):
    assert options.default_folder("Łódź").name == "Łódź"
    monkeypatch.setattr(sys, "getfilesystemencoding", lambda: "ascii")
    names = {options.default_folder(name).name for name in ("Łódź", "Żódź", "鱈", "鰈")}
    assert len(names) == 4 and all(name.isascii() for name in names)


@pytest.mark.parametrize("name", ["aux", "CON", "com1", "Lpt9", "nul"])
def test_a_default_folder_never_has_the_name_of_a_device(name):
    assert options.default_folder(name) == Path("runs", f"{name}-run")


def test_our_own_paths_leave_most_of_windows_260_characters(limanda, monkeypatch):
    def note_paths(*arguments):
        put(*arguments)
        lengths.extend(len(str(path)) for path in Path("runs").rglob("*"))

    lengths, put = [], checkpoints.CheckpointStore.save
    monkeypatch.setattr(checkpoints.CheckpointStore, "save", note_paths)
    limanda("compare", named("long " * 40), "cod", *SHORT)
    assert 50 < max(lengths) < 95
    assert options.default_folder("long " * 40) != options.default_folder("long " * 41)


def test_quoted_arguments_come_through_as_they_are(monkeypatch):
    monkeypatch.setenv("HOME", str(Path.cwd()))
    monkeypatch.setenv("OS", "Windows_NT")
    written("description=a")
    command = [sys.executable, "-m", "limanda.cli", "check", "cod"]
    printed = subprocess.check_output(
        [*command, "--set", 'name="%OS% $HOME"', "--set", "description=*"], text=True
    )
    assert "Scenario '%OS% $HOME'" in printed and "  *\n" in printed


if sys.platform == "win32":

    def test_a_folder_with_the_name_of_a_device_is_refused():
        with refused("no folder named aux"):
            fishery().run(out="runs/aux")

    def test_wildcards_in_the_names_of_scenarios_are_filled_in():
        names = [str(written(name)) for name in ("a.toml", "b.toml")]
        assert options.expand_wildcards(["cod", "*.toml", "no*"]) == ["cod", *names, "no*"]

elif sys.platform == "linux":

    def test_a_path_may_have_letters_that_the_locale_lacks(limanda):
        narrow = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
        command = [sys.executable, "-m", "limanda.cli", "run", "cod", *SHORT, "--out", "Łódź"]
        subprocess.run(command, env=narrow, capture_output=True, check=True)
        assert "trawl" in limanda("log", "Łódź").out
        assert "not UTF-8" in limanda("run", "cod", "--out", "\udcff", status=2).err

    def test_a_disk_that_fills_under_polars_or_the_output_gets_one_line():
        import resource

        def small_files():
            resource.setrlimit(resource.RLIMIT_FSIZE, (6000, 6000))

        command = [sys.executable, "-B", "-m", "limanda.cli"]
        done = subprocess.run(
            [*command, "run", "cod", *SHORT], capture_output=True, text=True, preexec_fn=small_files
        )
        assert (done.returncode, done.stderr) == (
            2,
            f"Error: cannot write {Path('runs/cod').resolve()}: File too large\n",
        )
        with Path("/dev/full").open("w") as full:
            done = subprocess.run([*command, "check", "cod"], stdout=full, stderr=subprocess.PIPE, text=True)
        assert (done.returncode, done.stderr) == (2, "Error: the disk is full\n")
