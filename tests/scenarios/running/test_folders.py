"""Tests how a run is saved to a folder and opened, and that no file of a user's is ever overwritten."""

import errno
import json
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from limanda.analysis import audit, compare, open_comparison, write_report
from limanda.entities import Close
from limanda.scenarios import load, open_run
from limanda.scenarios.running.storage import output_folder, run_folder
from limanda.sim import OutsideError
from support import DATA, ROOT, copied, fishery, names_in, refused, same, written


def test_a_saved_run_loads_back_whole():
    run = load("yellowtail-managed").run(seed=2, replicates=2)
    run.save("out")
    opened = open_run("out")
    assert opened.log.events.equals(run.log.events)
    assert (opened.seed, opened.replicates, opened.settings) == (2, range(2), run.settings)
    same(pl.read_csv("out/annual.csv"), run.annual)
    same(opened.branch(1960, Close()).annual, run.branch(1960, Close()).annual)


def test_a_run_of_format_version_1_opens_and_replays():
    opened = open_run(DATA / "format-1")
    same(opened.annual, pl.read_csv(DATA / "format-1/annual.csv"))
    same(opened.fleets.drop("open_anywhere_for"), pl.read_csv(DATA / "format-1/fleets.csv"))
    # Its manager aimed at 0.15 with a forecast that has been corrected. The year classes are the same.
    again = opened.scenario.run(seed=opened.seed, replicates=2)
    same(again.annual.select("recruits"), opened.annual.select("recruits"))
    same(again.log.of("surveyed").head(1).select("index"), opened.log.of("surveyed").head(1).select("index"))
    assert "because" in str(opened.log.why(opened.log.of("quota_exhausted")["id"][0]))
    assert audit(opened).passed


def test_a_newer_format_is_refused():
    copied(DATA / "format-1", "newer")
    record = json.loads(Path("newer/run.json").read_text("utf-8"))
    Path("newer/run.json").write_text(json.dumps(record | {"format_version": 3}))
    with refused("format version 3", "Upgrade"):
        open_run("newer")


@pytest.mark.parametrize("name", ["run.json", "events.parquet"])
def test_a_damaged_folder_is_refused(name):
    copied(DATA / "format-1", "damaged")
    Path("damaged", name).write_bytes(Path("damaged", name).read_bytes()[:300])
    with refused("damaged is damaged"):
        open_run("damaged")


def test_a_run_with_functions_opens_but_says_that_it_cannot_replay():
    fishery().with_process(lambda world: None).run(out="out")
    opened = open_run("out")
    write_report(opened, "report.html")
    assert opened.annual.height == 5
    with refused("Python functions"):
        opened.branch(2002)


@pytest.mark.parametrize("earlier_run", [True, False])
def test_a_folder_with_other_files_is_never_overwritten(earlier_run):
    fishery().run(out="out") if earlier_run else Path("out").mkdir()
    Path("out/notes.txt").write_text("mine")
    with refused("notes.txt", "not overwritten"):
        fishery().run(out="out")
    assert Path("out/notes.txt").read_text() == "mine"


def test_a_users_own_annual_csv_is_not_taken_for_ours():
    Path("out").mkdir()
    Path("out/annual.csv").write_text("mine")
    with refused("annual.csv"):
        fishery().run(out="out")


KILLED = """
import os, sys
from support import fishery, names_in

left = int(sys.argv[1])
def die(event, _):
    global left
    left -= event == "os.rename"
    if left == 0:
        os._exit(9)

sys.addaudithook(die)
fishery().run(seed=2, out="out")
"""


@pytest.mark.parametrize("rename", [2, 3])
def test_a_run_that_is_killed_while_writing_does_no_harm_to_an_earlier_one(rename, monkeypatch):
    earlier = fishery().run(seed=1)
    earlier.save("out")
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "tests" / "helpers"))
    assert subprocess.run([sys.executable, "-c", KILLED, str(rename)], check=False).returncode == 9
    assert open_run("out").seed == 1
    assert open_run("out").log.events.equals(earlier.log.events)
    assert fishery().run(seed=3, out="out").seed == 3
    assert not Path("out.partial").exists()


def test_a_run_inside_another_runs_folder_is_not_lost():
    fishery().run(out="out")
    fishery().run(seed=5, out="out/variant")
    with refused("variant/"):
        fishery().run(out="out")
    assert open_run("out/variant").seed == 5


@pytest.mark.parametrize("name", ["comparison.csv", "verdicts.csv", "chen.png", "run-1/annual.csv"])
def test_a_file_is_not_ours_for_having_one_of_our_names(name):
    fishery().run(out="out")
    mine = written(f"out/{name}")
    with refused(name):
        fishery().run(out="out")
    assert mine.read_text() == "mine"


@pytest.mark.parametrize(
    "edit", [lambda text: text + b"my sums\n", lambda text: text.replace(b"2003", b"1993")]
)
def test_a_file_that_was_edited_is_no_longer_ours(edit):
    fishery().run(out="out")
    table = Path("out/annual.csv")
    table.write_bytes(edited := edit(table.read_bytes()))
    with refused("annual.csv as it was edited"):
        fishery().run(out="out")
    assert table.read_bytes() == edited


@pytest.mark.parametrize("name", ["annual.csv", "events.parquet", "run.json"])
def test_results_with_a_file_that_was_cut_off_are_replaced(name):
    fishery().run(out="out")
    Path("out", name).write_bytes(Path("out", name).read_bytes()[:70])
    assert fishery().run(seed=2, out="out").seed == open_run("out").seed == 2


def test_a_users_figure_and_empty_folder_stay_with_the_new_results(limanda):
    fishery().run(out="out")
    figure = written("out/overview.png")
    Path("out/later").mkdir()
    fishery().run(seed=2, out="out")
    assert (figure.read_text(), Path("out/later").is_dir(), open_run("out").seed) == ("mine", True, 2)
    assert "overview.png" in limanda("run", "cod", "--out", "out", status=2).err
    assert not Path("out.partial").exists()


def test_a_report_that_was_added_later_goes_with_its_results():
    write_report(fishery().run(out="out"), "out/report.html")
    fishery().run(seed=2, out="out")
    assert not Path("out/report.html").exists()


def test_a_users_files_in_the_folder_of_unfinished_work_stay():
    names = ["notes.txt", "draft-1/a.txt", "batches-1/0-5/0.arrow", "earlier/annual.csv", "d1234/b.txt"]
    mine = [written(f"out.partial/{name}") for name in names]
    for seed in (1, 2):
        fishery().run(seed=seed, out="out")
    assert sorted(path for path in Path("out.partial").rglob("*") if path.is_file()) == sorted(mine)


def test_a_record_that_names_a_file_elsewhere_deletes_nothing():
    fishery().run(out="out")
    mine, record = written("thesis.txt"), json.loads(Path("out/run.json").read_text())
    record["files"] |= {"../thesis.txt": None, "../../thesis.txt": None, str(mine.resolve()): None}
    Path("out/run.json").write_text(json.dumps(record))
    fishery().run(out="out")
    assert mine.exists()


def test_a_folder_of_format_version_1_is_replaced_unless_it_holds_another_file():
    mine = written(copied(DATA / "format-1", "old") / "comparison.csv")
    with refused("comparison.csv"):
        fishery().run(out="old")
    mine.unlink()
    write_report(open_run("old"), "old/report.html")
    fishery().run(seed=8, out="old")
    assert (open_run("old").seed, names_in(), Path("old/report.html").exists()) == (8, ["old"], False)


def test_a_released_comparison_is_replaced(reference):
    copied(reference / "released/259e59b/comparison", "old")
    compare({"a": fishery(), "b": fishery(Close(at=2003))}, out="old")
    assert (list(open_comparison("old").runs), names_in()) == (["a", "b"], ["old"])


def test_results_that_format_version_1_had_set_aside_come_back():
    copied(DATA / "format-1", "old.partial/earlier")
    assert open_run("old").annual.height


def test_two_runs_cannot_use_one_folder_at_once():
    def second_run(_):
        with pytest.raises(OutsideError, match="another run is writing"):
            fishery().run(seed=2, out="out")

    fishery().with_process(second_run).run(seed=1, out="out")
    assert (open_run("out").seed, names_in()) == (1, ["out"])


def test_a_run_whose_folder_was_replaced_says_so():
    noisy = fishery().with_settings({"stocks.fish.recruitment.sigma": 0.5})
    first = noisy.run(seed=1, out="out")
    narrowed, lazy = first.log.filter(kind="fished"), first.log.scan("fished").select("landings")
    noisy.run(seed=1, out="out")
    same(first.fleets, noisy.run(seed=1).fleets)
    noisy.run(seed=2, out="out")
    for question in (lambda: first.annual, narrowed.diary, lambda: first.save("copy")):
        with refused("has been replaced"):
            question()
    with pytest.raises(Exception, match="has been replaced"):
        lazy.collect()


def test_a_run_can_be_saved_over_the_folder_that_it_reads():
    old = open_run(copied(DATA / "format-1", "old"))
    old.save("old")
    same(old.annual, open_run(DATA / "format-1").annual)


@pytest.mark.parametrize("what", ["run", "comparison"])
def test_results_that_cannot_take_their_place_are_kept(what, monkeypatch):
    def make(seed):
        scenarios = {"a": fishery(), "b": fishery(Close(at=2003))}
        return (
            fishery().run(seed=seed, out="out") if what == "run" else compare(scenarios, seed=seed, out="out")
        )

    def seed_in(name):
        return (open_run(name) if what == "run" else open_comparison(name).runs["b"]).seed

    def held_open(path, to):
        if path.name == "out":
            raise PermissionError(errno.EACCES, "Access is denied")
        return path.rename(to)

    make(1)
    with monkeypatch.context() as patch, refused("Access is denied", f"kept in {Path('out-new').resolve()}"):
        patch.setattr(output_folder, "_rename_with_retries", held_open)
        make(2)
    assert (seed_in("out"), seed_in("out-new")) == (1, 2)
    make(3)
    assert (seed_in("out"), seed_in("out-new"), names_in()) == (3, 2, ["out", "out-new"])


def test_a_file_that_comes_into_the_folder_during_a_run_costs_neither():
    with refused("notes.txt", "kept in"):
        fishery().with_process(lambda _: written("out/notes.txt")).run(out="out")
    assert Path("out/notes.txt").exists() and open_run("out-new").annual.height == 5


def test_a_folder_is_replaced_while_one_of_its_files_is_open_or_else_the_results_are_kept():
    fishery().run(seed=1, out="out")
    with Path("out/annual.csv").open():
        try:
            assert fishery().run(seed=2, out="out").seed == 2
        except OutsideError:
            assert open_run("out-new").seed == 2
    fishery().run(seed=3, out="out")
    assert open_run("out").seed == 3 and not Path("out.partial").exists()


def test_a_large_log_is_written_in_slices(monkeypatch):
    run = fishery().with_settings({"stocks.fish.recruitment.sigma": 0.5}).run(replicates=7)
    monkeypatch.setattr(
        run_folder, "_MAX_TABLE_CELLS_PER_SLICE", run.log.events.height * run.log.events.width // 3
    )
    run.save("out")
    assert open_run("out").log.events.equals(run.log.events)


def test_a_run_does_not_replace_a_part_of_a_comparison():
    compare({"a": fishery(), "b": fishery(Close(at=2003))}, out="out")
    with refused("part of a comparison"):
        fishery().run(out="out/run-1")
