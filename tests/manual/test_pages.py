"""The manual's code runs, and its references are complete."""

import re
import runpy
import shlex
from pathlib import Path

import attrs
import matplotlib.pyplot as plt
import pytest
from typer.main import get_command

from limanda import analysis, entities, scenarios, sim
from limanda.cli.app import app
from limanda.entities.parameters.settings import Settings
from limanda.sim.events import kind_of
from support import ROOT

PATHS = {path.name: path for path in (*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")))}
PAGES = {name: path.read_text("utf-8") for name, path in PATHS.items()}
SEALS = ROOT / "examples" / "seals.py"
PUBLIC = {
    name: getattr(package, name)
    for package in (sim, entities, scenarios, analysis)
    for name in package.__all__
}


def public(base):
    """The public subclasses of a class."""
    classes = [value for value in PUBLIC.values() if isinstance(value, type)]
    return [cls for cls in classes if issubclass(cls, base) and cls is not base]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [name for name, text in PAGES.items() if re.search("```(python|console)", text)]
)
def test_a_pages_code_runs_in_its_order(page, limanda):
    names, printed = {}, ""
    for language, options, code in re.findall(r"```(\w+)(.*?)\n(.*?)```", PAGES[page], re.DOTALL):
        options = dict(re.findall(r'(\w+)="(.*?)"', options))
        if "title" in options:
            base = scenarios.bundled()[options["extends"]].read_text("utf-8") if "extends" in options else ""
            Path(options["title"]).write_text(base + code, "utf-8")
        elif language == "python":
            exec(compile(code, page, "exec"), names)
        elif language == "console":
            printed = [limanda(*shlex.split(line)[1:]).out for line in code.splitlines()][-1]
        elif language == "text" and printed:
            assert printed == code
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize(
    "example", sorted(set(ROOT.glob("examples/*.py")) - {SEALS}), ids=lambda path: path.name
)
def test_an_example_runs_and_prints_a_comparison(example, capsys):
    runpy.run_path(str(example), run_name="__main__")
    plt.close("all")
    assert "Comparison of" in capsys.readouterr().out


def test_the_seals_are_a_short_example_whose_meals_are_logged_and_balance():
    run = runpy.run_path(str(SEALS))["run"]
    meals, deaths = run.log.of("seals_fed"), run.log.of("adjusted")
    assert len(SEALS.read_text("utf-8").splitlines()) < 40
    assert meals.height == 4 * 20 and set(deaths["cause"]) == set(meals["id"])
    assert meals["eaten"].sum() == pytest.approx(-deaths["biomass"].sum())
    assert analysis.audit(run).passed


def test_every_public_name_has_a_docstring_and_a_place_in_the_manual():
    manual = "\n".join(PAGES.values())
    events = {event.__name__ for event in public(sim.Event)}
    assert [name for name, value in PUBLIC.items() if not value.__doc__] == []
    assert [name for name in PUBLIC.keys() - events if not re.search(rf"\b{name}\b", manual)] == []


def test_every_scenario_key_is_in_the_reference():
    classes = [cls for cls in public(Settings) if cls is not analysis.PerRecruit]
    keys = {field.alias for cls in classes for field in attrs.fields(cls)} | {
        cls.tag for cls in classes if cls.tag
    }
    assert [
        key for key in keys - {"function"} if not re.search(rf"`{key}[` ]|\"{key}\"", PAGES["keys.md"])
    ] == []


def test_every_event_and_field_is_in_the_reference():
    for event in public(sim.Event):
        kind = kind_of(event)
        row = re.search(rf"^\| `{kind.name}` .*", PAGES["events.md"], re.MULTILINE)[0]
        assert f"| {event.detail} |" in row
        assert set(re.findall(r"`(\w+)`", row.split("|")[4])) == set(kind.fields)


def options_of(command):
    row = re.search(rf"^\| `{command}[ `].*", PAGES["command.md"], re.MULTILINE)[0]
    return row + "".join(map(options_of, re.findall(r"Those of `(\w+)`", row)))


def test_every_option_is_in_the_reference():
    for name, command in get_command(app).commands.items():
        row = options_of(name)
        options = {
            (option.secondary_opts or option.opts)[0]
            for option in command.params
            if option.opts[0].startswith("--")
        }
        assert [option for option in options - {"--format"} if f"`{option}`" not in row] == []


def test_links_lead_somewhere():
    for name, text in PAGES.items():
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            assert (PATHS[name].parent / (target or name)).exists()
            headings = re.findall(r"^#+ (.*)", PAGES.get(Path(target or name).name, ""), re.MULTILINE)
            assert not anchor or anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]


def test_live_objects_print_usefully():
    seen = []

    def look(world):
        stock = world.stocks["yellowtail"]
        seen.extend(map(repr, (world, stock, stock.cohort(1940), world.fleets["trawl"], world.areas["all"])))

    run = scenarios.load("yellowtail").with_process(look).run()
    assert [text for text in seen if "object at" in text or len(text) > 120] == []
    assert "32,000.0 thousand" in seen[2] and "look" in repr(run.scenario) and "1965" in repr(run)
