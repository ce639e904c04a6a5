"""What a name, a title or a type code says that a table holds. The names are habits of ICES, FLR and SAM."""

import re
from enum import IntEnum
from typing import NamedTuple

from limanda.scenarios.importing.table_kinds import Kind


class NamePatterns(NamedTuple):
    """Patterns for a name without its gaps, and for a title. The type code is also the place in an index."""

    name: str
    title: str
    code: int | None = None


class MatchRank(IntEnum):
    NAME = 0
    END_OF_NAME = 1
    LAST_LETTERS = 2
    TITLE = 3
    CODE = 4
    PART_OF_NAME = 5


class TableMatch(NamedTuple):
    sureness: MatchRank
    kind: Kind


_WEIGHT, _NUMBERS = "(wts?|weights?|waa)(atage)?", "(n|numbers?)(atage)?"
_BEFORE = r"(\b{0}\b|{1}.mortality).*spa?wn|prop\.{0}\b"
SIGNS = {
    Kind.F_BEFORE_SPAWNING: NamePatterns("pf|fprop|propf|(harvest|f)spwn", _BEFORE.format("f", "fishing"), 7),
    Kind.M_BEFORE_SPAWNING: NamePatterns("pm|mprop|propm|mspwn", _BEFORE.format("m", "natural"), 8),
    Kind.NUMBERS: NamePatterns(
        f"n|naa|nage|ntable|(stock|population)?{_NUMBERS}", r"(stock|population).?(numbers|n\b)|^n at age"
    ),
    Kind.F: NamePatterns("f|fa?t?age|faa|faytable|harvest|fishingmortality", r"fishing.?mortality|^f at age"),
    Kind.NATURAL_MORTALITY: NamePatterns("nm|natmort?|m|maa|matage", r"natural.?mortality", 5),
    Kind.MATURITY: NamePatterns("mo|matprop|propmat|mat|mature", r"matur|prop.mat", 6),
    Kind.STOCK_WEIGHT: NamePatterns(
        f"sw|west|wstock|stock(mean)?{_WEIGHT}|{_WEIGHT}(stock|pop|jan1)", r"stock.*weight|weight.*stock", 4
    ),
    Kind.CATCH_WEIGHT: NamePatterns(
        f"cw|weca|wcatch|catch(mean)?{_WEIGHT}|{_WEIGHT}catch", r"catch.*weight|weight.*catch", 3
    ),
    Kind.CATCH_NUMBERS: NamePatterns(
        f"cn|canum|caa|c(atch)?atage|catch{_NUMBERS}", r"catch.*(numbers|\.no)", 2
    ),
    Kind.LANDED_FRACTION: NamePatterns(
        "lf|land(ed|ings?)?frac(tion)?", r"land.*frac|(proportion|fraction).*land"
    ),
    Kind.LANDINGS_WEIGHT: NamePatterns(
        f"lw|wela|wlandings|land(ings?|mean){_WEIGHT}|{_WEIGHT}landings?", r"land.*weight|weight.*land"
    ),
    Kind.DISCARDS_WEIGHT: NamePatterns(
        f"dw|wedi|wdiscards|dis(cards?|mean){_WEIGHT}|{_WEIGHT}discards?", r"\bdis.*weight|weight.*discard"
    ),
    Kind.LANDINGS_NUMBERS: NamePatterns(f"ln|lanum|latage|landings?{_NUMBERS}", r"landings.*numbers"),
    Kind.DISCARDS_NUMBERS: NamePatterns(f"dn|dinum|datage|discards?{_NUMBERS}", r"discards?.*numbers"),
    Kind.SPAWNING_WEIGHT: NamePatterns(
        f"wssb|wspawn(ing)?|(ssb|spawn(ing)?){_WEIGHT}|{_WEIGHT}(ssb|spawn)", r"^(ssb|spawning) weight"
    ),
}
HINTS = {
    Kind.STOCK_WEIGHT: r"weight|wt|waa",
    Kind.CATCH_WEIGHT: r"weight|wt|waa",
    Kind.LANDED_FRACTION: r"frac|retain|retention",
    Kind.DISCARDS_NUMBERS: r"disc",
    Kind.F_BEFORE_SPAWNING: r"spa?wn(?!.*(bio|stock|er))|prop",
    Kind.M_BEFORE_SPAWNING: r"spa?wn(?!.*(bio|stock|er))|prop",
}
"""For the kinds that an import can do without, the names of files that may hold them all the same."""

_UNIT = re.compile(r"[(\[].*[)\]]$|[\W_]+(in[\W_])?(g|grams|kg|lb|t|kt|tonnes|thousands|millions)$")
_SOMETHING_ELSE = re.compile(
    r"full|fit|log|res|resid\w*|survey\w*|index|cpue|\w*cohorts?|sd|se|cv|lo|hi|low|high"
)
_LONGEST_NAME = 12


def words_of(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", _UNIT.sub("", label[:200].strip().lower()))[-_LONGEST_NAME:]


def is_something_else(label: str) -> bool:
    """Such as residuals, or a twin with more ages than the model had."""
    return any(_SOMETHING_ELSE.fullmatch(word) for word in words_of(label))


def by_name(label: str) -> TableMatch | None:
    words = [] if is_something_else(label) else words_of(label)
    for start in range(len(words)):
        # The f of "maturity_f" is more likely a sex.
        if (kind := _called("".join(words[start:]))) and not _called("".join(words[:start])):
            return TableMatch(MatchRank.END_OF_NAME if start else MatchRank.NAME, kind)
    return None


def by_last_letters(label: str) -> TableMatch | None:
    """As in the eight letters of CODIVSW."""
    endings = {kind: signs.name.partition("|")[0] for kind, signs in SIGNS.items()}
    kinds = (kind for kind, ending in endings.items() if len(ending) == 2 and label.lower().endswith(ending))
    return next((TableMatch(MatchRank.LAST_LETTERS, kind) for kind in kinds), None)


def by_part_of_name(label: str) -> TableMatch | None:
    words = [] if is_something_else(label) else words_of(label)
    runs = ("".join(words[start:end]) for end in range(len(words), 0, -1) for start in range(end))
    kinds = [*by_title(" ".join(words)), *(_called(run) for run in runs if len(run) > 3)]
    return next((TableMatch(MatchRank.PART_OF_NAME, kind) for kind in kinds if kind), None)


def by_title(title: str) -> list[Kind]:
    return [kind for kind, signs in SIGNS.items() if re.search(signs.title, title, re.IGNORECASE)]


def by_code(code: float | None) -> Kind | None:
    return next((kind for kind, signs in SIGNS.items() if code and signs.code == code), None)


def contradicts(title: str, kind: Kind) -> bool:
    """A catch file is often copied for its parts, title and all."""
    fits = by_title(title)
    return bool(fits) and kind not in fits and f"catch-{kind.partition('-')[2]}" not in fits


def _called(name: str) -> Kind | None:
    patterns = ((kind, f"{signs.name}|{kind.replace('-', '')}(atage)?") for kind, signs in SIGNS.items())
    return next((kind for kind, pattern in patterns if re.fullmatch(pattern, name)), None)
