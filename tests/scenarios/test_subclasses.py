from limanda.entities import Gravity
from limanda.scenarios import Uniform, load, open_run
from support import refused, same


class Mine(Gravity):
    def weights(self, view):
        return {"A": 9, "B": 1, "C": 1}


MINE = load("cod", {"years": [2001, 2002], "fleets.trawl.allocation": Mine()})


def test_a_subclass_of_a_rule_outlasts_other_changes():
    changes = {"fleets.trawl.effort": 0.5, "fleets.trawl.allocation.loyalty": 0.25}
    assert MINE.with_settings(changes).fleets["trawl"].allocation == Mine(loyalty=0.25)
    drawn = MINE.with_settings({"uncertain": [Uniform(key="fleets.trawl.cost", low=0, high=1)]})
    same(drawn.run().annual, MINE.run().annual)


def test_a_stored_run_is_not_replayed_with_the_parent_of_its_rule():
    MINE.run(out="out")
    with refused("Python functions"):
        open_run("out").branch(2002)
