"""Times limanda, and prints every performance target as a ratio measured within this one run.

A floor is the same model as a bare NumPy loop, with no events and no log.

Usage: run.py [PART]...
Parts: floor|flounder|plain|ensembles|safeguards|scaling|triggers|vessels|fits|memory|files|answers|start_up
"""

import os

# One core, as the targets are stated. These must be set before NumPy and polars are imported.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", POLARS_MAX_THREADS="1")

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import fitting
import floors
import numpy as np
import plain_code
import polars as pl
import vessel_fleet

from limanda.analysis import compare
from limanda.entities import (
    BevertonHolt,
    CatchTarget,
    Close,
    EqualCpue,
    Fleet,
    Gear,
    Gravity,
    HockeyStick,
    Manager,
    Stock,
    Survey,
    Vessels,
    When,
)
from limanda.scenarios import Scenario, load
from limanda.scenarios.running import runner
from limanda.scenarios.running.executors.backend import Backend
from limanda.scenarios.running.job import Job
from limanda.scenarios.running.serialisation.code_hash import hash_job_code
from limanda.scenarios.running.serialisation.serialised_job import serialise_job
from limanda.scenarios.running.storage.checkpoints import CheckpointStore
from limanda.scenarios.running.storage.output_folder import OutputFolder

missed = []


def seconds(*works, repeats=7):
    """Return the median seconds that each function takes, after one call to warm up.

    The functions are called in turn, so that all meet the same load on the machine.
    """
    times = np.empty((repeats + 1, len(works)))
    for repeat in range(repeats + 1):
        for position, work in enumerate(works):
            start = time.perf_counter()
            work()
            times[repeat, position] = time.perf_counter() - start
    return np.median(times[1:], axis=0)


def show(what, ours, other, *, most=None, least=None):
    """Print one row of results, and add it to `missed` if it misses its target.

    `most` is the highest allowed `ours / other`. `least` is the lowest allowed `other / ours`.
    """
    ratio = ours / other if least is None else other / ours
    target = f"at most {most}" if least is None else f"at least {least} times faster"
    met = ratio <= (most or ratio) if least is None else ratio >= least
    target = target if most or least else "none"
    if not met:
        missed.append(what)
    print(f"{what:64}{ours:9.4f}{other:9.4f}{ratio:8.2f}  {target}{'' if met else '  MISSED'}", flush=True)


def ten_ages(workload="fixed effort", years=floors.YEARS):
    """Return the scenario that matches `floors.ten_ages` for a workload."""
    stock = Stock(
        ages=(1, 10),
        plus_group=True,
        numbers=floors.NUMBERS,
        natural_mortality=floors.NATURAL,
        weight=floors.WEIGHT,
        maturity=floors.MATURITY,
        recruitment=BevertonHolt(a=floors.A, b=floors.B, sigma=floors.SIGMA),
    )
    fleet = Fleet(
        effort=0.3 if workload == "fixed effort" else CatchTarget(stock="fish", tonnes=floors.TARGET),
        max_effort=None if workload == "fixed effort" else floors.MAX_EFFORT,
        catches={"fish": Gear(selectivity=floors.SELECTIVITY, landed_fraction=floors.LANDED)},
    )
    scenario = Scenario(years=(2001, 2000 + years), stocks={"fish": stock}, fleets={"trawl": fleet})
    if workload != "harvest rule":
        return scenario
    rule = HockeyStick(limit=2e5, trigger=8e5, tonnes=1.5e5, floor=0.01)
    manager = Manager(stock="fish", survey="january", lag=1, rule=rule, sets="catch-target")
    return scenario.with_settings(
        {"surveys": {"january": Survey(stock="fish", on="01-01")}, "managers": {"council": manager}}
    )


def against_the_floor(workload, replicates, most):
    """Check that limanda and the floor give the same SSB for a workload, and then time both."""
    scenario = ten_ages(workload)
    # The deviations are read from a run of another stock, so the floor owes nothing to the run that it
    # checks.
    noise = {"model": "constant", "mean": 1, "sigma": floors.SIGMA}
    drawn = ten_ages(years=floors.YEARS + 1).with_settings({"stocks.fish.recruitment": noise})
    recruits = drawn.run(seed=1, replicates=replicates).annual["recruits"].to_numpy()
    deviations = recruits.reshape(replicates, -1).T[1:].copy()

    def ours():
        return scenario.run(seed=1, replicates=replicates).annual

    def floor():
        return floors.ten_ages(workload, deviations)

    np.testing.assert_allclose(ours()["ssb"].to_numpy().reshape(replicates, -1).T, floor(), rtol=1e-6)
    show(
        f"{workload}, {replicates:,} x 50 years, over the floor", *seconds(ours, floor, repeats=15), most=most
    )


def floor():
    """Time each workload of the stock of ten ages against its floor, with 1,000 replicates and with one."""
    for workload, most in (("fixed effort", 5), ("catch target", 2), ("harvest rule", 3)):
        against_the_floor(workload, 1000, most)
        against_the_floor(workload, 1, 40)


def flounder():
    """Time the `yellowtail` scenario against a solution in small time steps."""
    scenario = load("yellowtail")
    np.testing.assert_allclose(scenario.run().annual["landings"], floors.flounder(scenario), rtol=5e-4)
    times = seconds(lambda: scenario.run().log.events, lambda: floors.flounder(scenario))
    show("yellowtail with its whole log, against steps of 0.005", *times, least=2)


def plain():
    """Time users' plain scripts and rules against the same scenarios without them."""
    for what, scenario, twin, most in plain_code.workloads(ten_ages()):
        runs = (
            lambda variant=variant: variant.run(seed=1, replicates=1000).annual
            for variant in (scenario, twin)
        )
        show(f"{what}, 1,000", *seconds(*runs, repeats=3), most=most)


def ensembles():
    """Time batches against one replicate at a time, and two workers against one."""
    cod, managed = load("cod"), load("yellowtail-managed")
    scripted = ten_ages().with_process(plain_code.each_january(plain_code.set_effort))
    for what, scenario in (("cod", cod), ("a yearly script", scripted)):
        runs = (
            lambda scenario=scenario, apart=apart: scenario.run(replicates=100, one_at_a_time=apart).annual
            for apart in (False, True)
        )
        show(f"{what}, 100 replicates, batched against one at a time", *seconds(*runs, repeats=1), least=10)
    times = seconds(*(lambda n=n: managed.run(replicates=4000, workers=n).annual for n in (2, 1)), repeats=1)
    show("yellowtail-managed, 4,000, two workers against one", *times, least=1.5)


def safeguards():
    """Time the packing of code for workers, and the checking of saved batches.

    Both are timed on the quickest workloads, where they are the largest part of the time.
    """
    scenario = ten_ages().with_process(plain_code.each_january(plain_code.set_effort))
    job = Job.from_options(scenario, replicates=1000)

    def send():
        with serialise_job(job, hash_job_code(job)) as parcel:
            return parcel.content

    show(
        "packing a script for workers, over its run of 1,000",
        *seconds(send, lambda: scenario.run(replicates=1000)),
        most=0.1,
    )
    with tempfile.TemporaryDirectory() as scratch, OutputFolder(Path(scratch, "checked")) as destination:
        job = Job.from_options(ten_ages(), replicates=10_000)
        runner.run_with_checkpoints(destination, job, Backend())
        times = seconds(
            lambda: CheckpointStore(destination.staging, job, "").load_finished(),
            lambda: job.scenario.run(replicates=10_000, out=Path(scratch, "run")),
            repeats=3,
        )
    show("checking the batches of 10,000, over their run into a folder", *times, most=0.1)


def grounds(areas, allocation):
    """Return the scenario of ten ages over 20 years, with so many areas and an allocation rule."""
    names = [f"ground {number}" for number in range(areas)]
    richness = np.random.default_rng(1).dirichlet(np.full(areas, 5.0))
    return ten_ages(years=20).with_settings(
        {
            "areas": names,
            "stocks.fish.recruit_areas": dict(zip(names, richness, strict=True)),
            "fleets.trawl.effort": 0.3 * areas,
            "fleets.trawl.allocation": allocation,
            "fleets.trawl.decisions_per_year": 4,
        }
    )


def scaling():
    """Time runs with ten times the years, replicates, areas or vessels."""

    def compare(what, large, small, most):
        """Time a large run against a small one. Each is a scenario and its number of replicates."""
        runs = (lambda pair=pair: pair[0].run(replicates=pair[1]).annual for pair in (large, small))
        show(what, *seconds(*runs, repeats=3), most=most)

    fish = ten_ages()
    compare("500 years over 50", (ten_ages(years=500), 1000), (fish, 1000), 12)
    for few in (1000, 2000, 5000, 10_000, 20_000):
        compare(f"{10 * few:,} replicates over {few:,}", (fish, 10 * few), (fish, few), 12)
    compare("100 areas over 10", (grounds(100, EqualCpue()), 10), (grounds(10, EqualCpue()), 10), 10)
    many, few = (grounds(10, Vessels(count=count)) for count in (1000, 100))
    compare("1,000 vessels over 100", (many, 10), (few, 10), 10)


def triggers():
    """Time a move-on rule that is checked daily, against the same fishery without it.

    Each area closes for two weeks when its last week's discards pass a share of its catch.
    """
    fishery = grounds(20, Gravity()).with_settings({"fleets.trawl.decisions_per_year": 12})
    reach = dict(zip(fishery.areas, np.linspace(0.5, 1.5, 20), strict=True))
    fishery = fishery.with_settings({"fleets.trawl.catches.fish.catchability": reach})
    for share, most in ((1, 30), (0.65, 30), (0.6, 30), (0.52, None)):
        moving_on = fishery.with_timeline(
            *(
                Close(
                    at=2001,
                    areas=area,
                    when=When(measure="discard_share", areas=area, days=7, above=share),
                    delay_days=1,
                    for_days=14,
                )
                for area in fishery.areas
            )
        )
        a_year = moving_on.run(seed=1, replicates=20).log.of("trigger_fired").height / (20 * 20)
        runs = (
            lambda variant=variant: variant.run(seed=1, replicates=200).annual
            for variant in (moving_on, fishery)
        )
        what = f"a daily move-on rule, {a_year:.1f} closures a year, over none"
        show(what, *seconds(*runs, repeats=3), most=most)


def vessels():
    """Time a fleet of vessels against its floor, and measure its memory and how its time scales."""

    def running(replicates, **settings):
        scenario = vessel_fleet.scenario(**settings)
        return lambda: scenario.run(seed=1, replicates=replicates).annual

    landings = running(100, years=1)()["landings"].mean()
    np.testing.assert_allclose(landings, vessel_fleet.floor(years=1).mean(), rtol=0.02)
    what = "100 vessels, 400 cells, 10 years, 100 replicates"
    show(f"{what}, over the floor", *seconds(running(100), vessel_fleet.floor, repeats=3), most=3)
    _, peak = peak_gigabytes("import vessel_fleet; vessel_fleet.scenario().run(replicates=100).annual")
    show(f"{what}, GB", peak, 1, most=1)
    plain = running(100, years=1, choice=vessel_fleet.best_or_anywhere)
    larger = {
        "1,000 vessels with trips over 100": (running(100, years=1, vessels=1000), 12),
        "4,096 cells over 400": (running(100, years=1, side=64), 12),
        "1,000 replicates of vessels over 100": (running(1000, years=1), 12),
        "a plain choice function over a built-in": (plain, 10),
    }
    small, *times = seconds(running(100, years=1), *(work for work, _ in larger.values()), repeats=3)
    for (what, (_, most)), taken in zip(larger.items(), times, strict=True):
        show(what, taken, small, most=most)


def peak_gigabytes(code):
    """Run some code in a new process, and return its seconds and its peak memory in GB. Linux only."""
    peak = "print(next(line for line in open('/proc/self/status') if 'VmHWM' in line).split()[1])"
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", f"{code}\n{peak}"], cwd=Path(__file__).parent, capture_output=True, check=True
    )
    return time.perf_counter() - start, int(done.stdout.split()[-1]) * 1024 / 1e9


def fits():
    """Time the assessment models against SciPy, and time a closed loop with a fit each year."""
    for name, problems in {
        "continuous production": fitting.production(fitting.continuously),
        "yearly production": fitting.production(fitting.in_a_yearly_step),
        "catch-at-age": fitting.catch_at_age(),
    }.items():
        ours, (time_of_ours,) = problems.together(), seconds(problems.together, repeats=3)
        start = time.perf_counter()
        scipy = np.array([problems.alone(row) for row in range(fitting.REPLICATES)])
        show(
            f"500 {name} fits, against SciPy's one at a time",
            time_of_ours,
            time.perf_counter() - start,
            least=15,
        )
        print(f"    The least sums of squares differ by at most {np.abs(ours / scipy - 1).max():.0e}.")
        np.testing.assert_allclose(ours, scipy, rtol=1e-6)
    scenario, start = fitting.closed_loop(ten_ages(years=35)), time.perf_counter()
    assessed = scenario.run(replicates=fitting.REPLICATES).log.of("assessed")
    assert assessed.height == 30 * fitting.REPLICATES
    show(
        f"500 x 30 yearly catch-at-age fits, {assessed['failed'].sum()} failed, against 60 s",
        time.perf_counter() - start,
        60,
        most=1,
    )


def memory():
    """Measure the peak memory of very large ensembles."""
    with tempfile.TemporaryDirectory() as scratch:
        for what, call in (("run.annual", ").annual"), ("a folder", f", out={scratch + '/run'!r})")):
            _, peak = peak_gigabytes(f"import run; run.ten_ages().run(replicates=200_000{call}")
            show(f"200,000 replicates into {what}, GB", peak, 1, most=1)
    script = "plain_code.each_january(plain_code.set_effort)"
    _, peak = peak_gigabytes(
        f"import run, plain_code; run.ten_ages().with_process({script}).run(replicates=10_000).annual"
    )
    show("10,000 scripted replicates into run.annual, GB", peak, 1, most=1)


def files():
    """Measure how time and memory grow with the size of a table of fish lengths."""
    measured = []
    with tempfile.TemporaryDirectory() as scratch:
        for rows in (1_000_000, 100_000):
            draws, path = np.random.default_rng(1), Path(scratch) / "fish.csv"
            fish = {"year": draws.integers(1980, 2020, rows), "length": draws.uniform(10, 50, rows).round(1)}
            pl.DataFrame(fish).write_csv(path, separator=";", decimal_comma=True)
            call = f"length_mortality({str(path)!r}, linf=50, k=0.3, lc=30, by='year')"
            measured.append(peak_gigabytes(f"from limanda.analysis import length_mortality; {call}"))
    show("1,000,000 measured fish over 100,000, seconds", measured[0][0], measured[1][0], most=10)
    show("1,000,000 measured fish over 100,000, GB", measured[0][1], measured[1][1], most=10)


QUESTIONS = (
    "run.log.in_force('1953-05-20')",
    "run.log.filter(replicate=9000).in_force('1953-05-20')",
    "run.log.state_on('1953-05-20')",
    "run.log.how_often('fleet_stopped', by='reason')",
    "run.log.why(9000_000_000_100)",
    "run.log.filter(entity='trawl', start=1950).diary(1000)",
    "run.log.diary(1000, yearly=True)",
    "run.worst('ssb')",
)


def answers():
    """Time the reports of saved runs, and each of `QUESTIONS` on a large saved log.

    Each is run on a folder in a new process, whose imports count in the memory but not in the time. polars
    reads a file on all cores unless it is told otherwise, so questions are timed on two as well.
    """

    def asked(folder, question, cores=1):
        """Return the seconds and peak GB of opening a folder and answering a question, given as code."""
        clock = Path(scratch, "seconds")
        _, peak = peak_gigabytes(
            f"import os; os.environ['POLARS_MAX_THREADS'] = '{cores}'\n"
            "import time, pathlib; from limanda.scenarios import open_run\n"
            "from limanda.analysis import open_comparison, write_report\n"
            f"start = time.perf_counter(); run = {folder}; {question}\n"
            f"pathlib.Path({str(clock)!r}).write_text(str(time.perf_counter() - start))"
        )
        return float(clock.read_text()), peak

    with tempfile.TemporaryDirectory() as scratch:
        managed, folder, page = load("yellowtail-managed"), f"{scratch}/out", f"{scratch}/report.html"
        triggers = managed.grid({"managers.council.rule.trigger": [10_000, 20_000, 30_000]})
        for what, opener, save in (
            ("a run", "open_run", lambda: managed.run(replicates=1000, out=folder)),
            ("three", "open_comparison", lambda: compare(triggers, replicates=1000, out=folder)),
        ):
            save()
            took, _ = asked(f"{opener}({folder!r})", f"write_report(run, {page!r})")
            show(f"The report of {what} of 1,000 replicates, against 10 s", took, 10, most=1)
            show("    and against 5 MB", Path(page).stat().st_size / 1e6, 5, most=1)
        log = managed.run(replicates=19_000, out=folder, workers=2).log
        print(f"A saved log of {log.scan().select(pl.len()).collect().item():,} events:")
        for question in QUESTIONS:
            (alone, _), (took, peak) = (asked(f"open_run({folder!r})", question, cores) for cores in (1, 2))
            show(f"{question}, s", took, 2, most=1)
            show("    GB", peak, 1, most=1)
            show("    s on one core", alone, 2)


def start_up():
    """Time `limanda --help` against importing the heavy libraries, which it must not load."""

    def python(*arguments):
        return lambda: subprocess.run([sys.executable, *arguments], capture_output=True, check=True)

    times = seconds(
        python("-m", "limanda.cli", "--help"),
        python("-c", "import polars, scipy.optimize, matplotlib.pyplot"),
    )
    show("limanda --help, against the heavy imports", *times, least=3)


if __name__ == "__main__":
    parts = {
        part.__name__: part
        for part in (
            floor,
            flounder,
            plain,
            ensembles,
            safeguards,
            scaling,
            triggers,
            vessels,
            fits,
            memory,
            files,
            answers,
            start_up,
        )
    }
    print(f"{'':64}{'ours':>9}{'other':>9}{'ratio':>8}  target")
    for name in sys.argv[1:] or parts:
        parts[name]()
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
