"""What a name, a title or a type code says that a table holds. The names are habits of ICES, FLR and SAM."""

import re
from enum import IntEnum
from typing import NamedTuple

from limanda.scenarios.importing.table_kinds import TableKind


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
    rank: MatchRank
    kind: TableKind


_WEIGHT_PATTERN, _NUMBERS_PATTERN = "(wts?|weights?|waa)(atage)?", "(n|numbers?)(atage)?"
_BEFORE_SPAWNING_TEMPLATE = r"(\b{0}\b|{1}.mortality).*spa?wn|prop\.{0}\b"
NAME_PATTERNS = {
    TableKind.F_BEFORE_SPAWNING: NamePatterns(
        "pf|fprop|propf|(harvest|f)spwn", _BEFORE_SPAWNING_TEMPLATE.format("f", "fishing"), 7
    ),
    TableKind.M_BEFORE_SPAWNING: NamePatterns(
        "pm|mprop|propm|mspwn", _BEFORE_SPAWNING_TEMPLATE.format("m", "natural"), 8
    ),
    TableKind.NUMBERS: NamePatterns(
        f"n|naa|nage|ntable|(stock|population)?{_NUMBERS_PATTERN}",
        r"(stock|population).?(numbers|n\b)|^n at age",
    ),
    TableKind.F: NamePatterns(
        "f|fa?t?age|faa|faytable|harvest|fishingmortality", r"fishing.?mortality|^f at age"
    ),
    TableKind.NATURAL_MORTALITY: NamePatterns("nm|natmort?|m|maa|matage", r"natural.?mortality", 5),
    TableKind.MATURITY: NamePatterns("mo|matprop|propmat|mat|mature", r"matur|prop.mat", 6),
    TableKind.STOCK_WEIGHT: NamePatterns(
        f"sw|west|wstock|stock(mean)?{_WEIGHT_PATTERN}|{_WEIGHT_PATTERN}(stock|pop|jan1)",
        r"stock.*weight|weight.*stock",
        4,
    ),
    TableKind.CATCH_WEIGHT: NamePatterns(
        f"cw|weca|wcatch|catch(mean)?{_WEIGHT_PATTERN}|{_WEIGHT_PATTERN}catch",
        r"catch.*weight|weight.*catch",
        3,
    ),
    TableKind.CATCH_NUMBERS: NamePatterns(
        f"cn|canum|caa|c(atch)?atage|catch{_NUMBERS_PATTERN}", r"catch.*(numbers|\.no)", 2
    ),
    TableKind.LANDED_FRACTION: NamePatterns(
        "lf|land(ed|ings?)?frac(tion)?", r"land.*frac|(proportion|fraction).*land"
    ),
    TableKind.LANDINGS_WEIGHT: NamePatterns(
        f"lw|wela|wlandings|land(ings?|mean){_WEIGHT_PATTERN}|{_WEIGHT_PATTERN}landings?",
        r"land.*weight|weight.*land",
    ),
    TableKind.DISCARDS_WEIGHT: NamePatterns(
        f"dw|wedi|wdiscards|dis(cards?|mean){_WEIGHT_PATTERN}|{_WEIGHT_PATTERN}discards?",
        r"\bdis.*weight|weight.*discard",
    ),
    TableKind.LANDINGS_NUMBERS: NamePatterns(
        f"ln|lanum|latage|landings?{_NUMBERS_PATTERN}", r"landings.*numbers"
    ),
    TableKind.DISCARDS_NUMBERS: NamePatterns(
        f"dn|dinum|datage|discards?{_NUMBERS_PATTERN}", r"discards?.*numbers"
    ),
    TableKind.SPAWNING_WEIGHT: NamePatterns(
        f"wssb|wspawn(ing)?|(ssb|spawn(ing)?){_WEIGHT_PATTERN}|{_WEIGHT_PATTERN}(ssb|spawn)",
        r"^(ssb|spawning) weight",
    ),
}
OPTIONAL_KIND_HINTS = {
    TableKind.STOCK_WEIGHT: r"weight|wt|waa",
    TableKind.CATCH_WEIGHT: r"weight|wt|waa",
    TableKind.LANDED_FRACTION: r"frac|retain|retention",
    TableKind.DISCARDS_NUMBERS: r"disc",
    TableKind.F_BEFORE_SPAWNING: r"spa?wn(?!.*(bio|stock|er))|prop",
    TableKind.M_BEFORE_SPAWNING: r"spa?wn(?!.*(bio|stock|er))|prop",
}
"""For the kinds that an import can do without, the names of files that may hold them all the same."""

_UNIT_SUFFIX = re.compile(r"[(\[].*[)\]]$|[\W_]+(in[\W_])?(g|grams|kg|lb|t|kt|tonnes|thousands|millions)$")
_UNRELATED_WORD = re.compile(
    r"full|fit|log|res|resid\w*|survey\w*|index|cpue|\w*cohorts?|sd|se|cv|lo|hi|low|high"
)
_MAX_NAME_WORDS = 12


def split_words(label: str) -> list[str]:
    return re.findall(r"[^\W_]+", _UNIT_SUFFIX.sub("", label[:200].strip().lower()))[-_MAX_NAME_WORDS:]


def is_unrelated_table(label: str) -> bool:
    """Such as residuals, or a twin with more ages than the model had."""
    return any(_UNRELATED_WORD.fullmatch(word) for word in split_words(label))


def match_by_name(label: str) -> TableMatch | None:
    words = [] if is_unrelated_table(label) else split_words(label)
    for start in range(len(words)):
        # The f of "maturity_f" is more likely a sex.
        if (kind := _kind_for_name("".join(words[start:]))) and not _kind_for_name("".join(words[:start])):
            return TableMatch(MatchRank.END_OF_NAME if start else MatchRank.NAME, kind)
    return None


def match_by_last_letters(label: str) -> TableMatch | None:
    """As in the eight letters of CODIVSW."""
    endings = {kind: signs.name.partition("|")[0] for kind, signs in NAME_PATTERNS.items()}
    kinds = (kind for kind, ending in endings.items() if len(ending) == 2 and label.lower().endswith(ending))
    return next((TableMatch(MatchRank.LAST_LETTERS, kind) for kind in kinds), None)


def match_by_part_of_name(label: str) -> TableMatch | None:
    words = [] if is_unrelated_table(label) else split_words(label)
    runs = ("".join(words[start:end]) for end in range(len(words), 0, -1) for start in range(end))
    kinds = [*kinds_for_title(" ".join(words)), *(_kind_for_name(run) for run in runs if len(run) > 3)]
    return next((TableMatch(MatchRank.PART_OF_NAME, kind) for kind in kinds if kind), None)


def kinds_for_title(title: str) -> list[TableKind]:
    return [kind for kind, signs in NAME_PATTERNS.items() if re.search(signs.title, title, re.IGNORECASE)]


def kind_for_code(code: float | None) -> TableKind | None:
    return next((kind for kind, signs in NAME_PATTERNS.items() if code and signs.code == code), None)


def is_contradicted_by_title(title: str, kind: TableKind) -> bool:
    """A catch file is often copied for its parts, title and all."""
    fits = kinds_for_title(title)
    return bool(fits) and kind not in fits and f"catch-{kind.partition('-')[2]}" not in fits


def _kind_for_name(name: str) -> TableKind | None:
    patterns = (
        (kind, f"{signs.name}|{kind.replace('-', '')}(atage)?") for kind, signs in NAME_PATTERNS.items()
    )
    return next((kind for kind, pattern in patterns if re.fullmatch(pattern, name)), None)
