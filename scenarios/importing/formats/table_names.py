"""Guesses what a table holds from its name, its title or its Lowestoft type code.

For example, `natmort.csv` and `cod_nm.dat` both hold natural mortality. `NAME_PATTERNS` has the names that
are customary in ICES, FLR and SAM. Each `match_` function tries one kind of evidence on a *label*, which is a
file's name without its suffix, a sheet's title or a column's header. The result is a `TableMatch`, whose
`MatchRank` lets `table_set` choose between tables that seem to hold the same thing.
"""

import re
from enum import IntEnum
from typing import NamedTuple

from limanda.scenarios.importing.table_kinds import TableKind


class NamePatterns(NamedTuple):
    """The names, titles and type code by which one kind of table is recognised."""

    name: str
    """A regular expression for a whole name in lower case, without spaces or punctuation.

    If the first alternative has two letters, `match_by_last_letters` uses it too.
    """
    title: str
    """A regular expression to search for in a title."""
    code: int | None = None
    """The Lowestoft type code, which is also the file's position in a Lowestoft index."""


class MatchRank(IntEnum):
    """The evidence for what a table holds, from the surest to the least sure."""

    NAME = 0
    """The whole label is a known name, as in `sw`."""
    END_OF_NAME = 1
    """The label's last words are a known name, as in `cod_sw`."""
    LAST_LETTERS = 2
    """A Lowestoft file's label ends with a two-letter name, as in `CODIVSW`."""
    TITLE = 3
    """A Lowestoft file's title says what it holds."""
    CODE = 4
    """A Lowestoft file's type code says what it holds."""
    PART_OF_NAME = 5
    """Some words within the label are a known name, or read as a known title, as in `natmort_2024`."""


class TableMatch(NamedTuple):
    """One guess at the kind of values that a table holds, with the rank of its evidence."""

    rank: MatchRank
    kind: TableKind


_WEIGHT_PATTERN = "(wts?|weights?|waa)(atage)?"
_NUMBERS_PATTERN = "(n|numbers?)(atage)?"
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
"""The patterns by kind of table. If a name or a title fits several kinds, the earliest is preferred."""
OPTIONAL_KIND_HINTS = {
    TableKind.STOCK_WEIGHT: r"weight|wt|waa",
    TableKind.CATCH_WEIGHT: r"weight|wt|waa",
    TableKind.LANDED_FRACTION: r"frac|retain|retention",
    TableKind.DISCARDS_NUMBERS: r"disc",
    TableKind.F_BEFORE_SPAWNING: r"spa?wn(?!.*(bio|stock|er))|prop",
    TableKind.M_BEFORE_SPAWNING: r"spa?wn(?!.*(bio|stock|er))|prop",
}
"""Looser patterns for the kinds that an import can do without.

If such a kind is missing and an unused file's name matches, the import asks the user about that file.
"""

_UNIT_SUFFIX = re.compile(r"[(\[].*[)\]]$|[\W_]+(in[\W_])?(g|grams|kg|lb|t|kt|tonnes|thousands|millions)$")
"""Matches a unit at the end of a label, such as "(kg)" or "_in_tonnes"."""
_UNRELATED_WORD = re.compile(
    r"full|fit|log|res|resid\w*|survey\w*|index|cpue|\w*cohorts?|sd|se|cv|lo|hi|low|high"
)
_MAX_NAME_WORDS = 12


def split_words(label: str) -> list[str]:
    """Split a label into lower-case words, without its unit: "Stock_wt (kg)" gives "stock" and "wt"."""
    without_unit = _UNIT_SUFFIX.sub("", label[:200].strip().lower())
    return re.findall(r"[^\W_]+", without_unit)[-_MAX_NAME_WORDS:]


def is_unrelated_table(label: str) -> bool:
    """Whether a label has a word that marks a table to pass over.

    Examples are residuals, survey indices, and a "full" copy of a table with more ages than the model had.
    """
    return any(_UNRELATED_WORD.fullmatch(word) for word in split_words(label))


def match_by_name(label: str) -> TableMatch | None:
    """Match a label that is a known name, or whose last words are one."""
    if is_unrelated_table(label):
        return None
    words = split_words(label)
    for start in range(len(words)):
        kind = _kind_for_name("".join(words[start:]))
        # The words in front must not be a name too: the f of "maturity_f" is more likely a sex than F.
        if kind and not _kind_for_name("".join(words[:start])):
            return TableMatch(MatchRank.END_OF_NAME if start else MatchRank.NAME, kind)
    return None


def match_by_last_letters(label: str) -> TableMatch | None:
    """Match a label that ends with a two-letter name, as short file names such as CODIVSW do."""
    for kind, patterns in NAME_PATTERNS.items():
        first_name = patterns.name.partition("|")[0]
        if len(first_name) == 2 and label.lower().endswith(first_name):
            return TableMatch(MatchRank.LAST_LETTERS, kind)
    return None


def match_by_part_of_name(label: str) -> TableMatch | None:
    """Match a label that reads as a known title, or that holds a known name of four or more letters."""
    words = [] if is_unrelated_table(label) else split_words(label)
    if title_kinds := kinds_for_title(" ".join(words)):
        return TableMatch(MatchRank.PART_OF_NAME, title_kinds[0])
    for end in range(len(words), 0, -1):
        for start in range(end):
            name = "".join(words[start:end])
            if len(name) <= 3:
                continue
            if kind := _kind_for_name(name):
                return TableMatch(MatchRank.PART_OF_NAME, kind)
    return None


def kinds_for_title(title: str) -> list[TableKind]:
    """List every kind of table that a title could describe."""
    return [
        kind for kind, patterns in NAME_PATTERNS.items() if re.search(patterns.title, title, re.IGNORECASE)
    ]


def kind_for_code(code: float | None) -> TableKind | None:
    """Return the kind of table by age that has a Lowestoft type code, if any has."""
    if not code:
        return None
    return next((kind for kind, patterns in NAME_PATTERNS.items() if patterns.code == code), None)


def is_contradicted_by_title(title: str, kind: TableKind) -> bool:
    """Whether a title describes other kinds of table, and not this kind.

    A file of the catch is often copied to make that of the landings or discards, title and all. So a title
    of catch weights contradicts no kind of weight, and one of catch numbers no landings or discards numbers.
    """
    title_kinds = kinds_for_title(title)
    catch_counterpart = f"catch-{kind.partition('-')[2]}"
    return bool(title_kinds) and kind not in title_kinds and catch_counterpart not in title_kinds


def _kind_for_name(name: str) -> TableKind | None:
    """Return the kind of table with a name. A kind's own name counts too, as in "stockweightatage"."""
    for kind, patterns in NAME_PATTERNS.items():
        if re.fullmatch(f"{patterns.name}|{kind.replace('-', '')}(atage)?", name):
            return kind
    return None
