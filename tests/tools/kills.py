"""Kills the `limanda` command, or one of its workers, at random moments, and counts the outcomes.

After each kill the output folder must hold either the earlier results or the new ones, whole.

Usage: python tests/tools/kills.py [TRIALS]
"""

import io
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

import psutil

from limanda.cli import main
from limanda.scenarios import open_run

RUN = ["run", "cod", "--set", "years=[2001,2003]", "--replicates", "8000", "--workers", "2", "--no-report"]


def run_here(folder, seed):
    """Run the command in this process, and return what it wrote to standard error."""
    with redirect_stdout(io.StringIO()), redirect_stderr(said := io.StringIO()), suppress(SystemExit):
        main([*RUN, "--out", str(folder), "--seed", str(seed)])
    assert "Wrote" in said.getvalue(), said.getvalue()
    return said.getvalue()


def started(folder):
    """Start the command in a new process, and return the process once it has locked its folder."""
    command = [sys.executable, "-m", "limanda.cli", *RUN, "--out", folder, "--seed", "2"]
    process = psutil.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
    while not Path(f"{folder}.partial/.limanda-lock").exists():
        time.sleep(0.005)
    return process


def trial(folder, expected, delay, dice):
    """Kill the command or a worker after `delay` seconds, check the folder, and describe the outcome.

    `expected` maps each seed to the events that its run must have.
    """
    process = started(folder)
    time.sleep(delay)
    victim, workers = "nobody, too late", []
    with suppress(psutil.Error):
        workers = [child for child in process.children() if "LokyProcess" in "".join(child.cmdline())]
        if process.poll() is None:
            victim = "a worker" if workers and dice.random() < 0.4 else "the command"
            (dice.choice(workers) if victim == "a worker" else process).kill()
    said = process.communicate(timeout=120)[1]  # Its workers hold the pipe, so they have ended too.
    assert "Traceback" not in said or victim == "the command", said
    assert victim == "the command" or process.returncode == 0, said
    found = open_run(folder)
    assert found.log.events.equals(expected[found.seed])
    again = run_here(folder, 2) if victim == "the command" else ""
    assert open_run(folder).log.events.equals(expected[2])
    assert [path.name for path in Path(f"{folder}.partial").iterdir()] == ["notes.txt"]
    opened = "the new results" if found.seed == 2 else "the earlier results"
    notes = ""
    if "reused" in again:
        notes += ", then batches reused"
    if "Traceback" in said:
        notes += ", a traceback"
    return f"{victim}: {opened}{notes}"


if __name__ == "__main__":
    dice, outcomes, expected = random.Random(1), Counter(), {}
    with tempfile.TemporaryDirectory() as scratch:
        folder, earlier = Path(scratch, "out"), Path(scratch, "earlier")
        run_here(earlier, 1)
        process, start = started(folder), time.monotonic()
        process.communicate()
        duration = time.monotonic() - start
        expected = {1: open_run(earlier).log.events, 2: open_run(folder).log.events}
        Path(f"{folder}.partial").mkdir()
        Path(f"{folder}.partial/notes.txt").write_text("mine")
        while outcomes.total() < int(sys.argv[1] if sys.argv[1:] else 100):
            open_run(earlier).save(folder)
            if not (outcome := trial(folder, expected, dice.uniform(0, duration), dice)).startswith("nobody"):
                outcomes[outcome] += 1
    print(*(f"{count:4} {outcome}" for outcome, count in sorted(outcomes.items())), sep="\n")
