"""Tests that a damaged file gives a result or a clear error, and never any other exception."""

import re
import tempfile
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from limanda.analysis import length_mortality
from limanda.scenarios import bundled, import_assessment, load
from limanda.sim import InputError
from support import FORMS, lowestoft

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
JUNK = [
    b"",
    b"0",
    b"-1",
    b"1e9",
    b"1e400",
    b"nan",
    b'"x"',
    b"[]",
    b"{}",
    b"[1]",
    b"true",
    b"\xff",
    b"\0",
    b"\n",
    b'"',
    b",",
    b";",
    b"NA",
]
damages = st.lists(
    st.tuples(st.floats(0, 1, exclude_max=True), st.sampled_from([*JUNK, "cut", "line", "twice"])),
    min_size=1,
    max_size=2,
)


def damaged(content, harms):
    for place, harm in harms:
        words, lines = list(re.finditer(rb"[\w.-]+", content)), content.split(b"\n")
        at = int(place * len(lines))
        if harm == "cut" or not words:
            content = content[: int(place * len(content))]
        elif harm in ("line", "twice"):
            content = b"\n".join(lines[:at] + [lines[at]] * 2 * (harm == "twice") + lines[at + 1 :])
        else:
            word = words[int(place * len(words))]
            content = content[: word.start()] + harm + content[word.end() :]
    return content


def outcome(work):
    try:
        return work()
    except InputError as error:
        assert re.search(r"\.(toml|dat|txt)|tmp|rule|table", str(error)), "the message should say where"
        return None


def assert_finite(table):
    assert np.isfinite(table.select(pl.col(pl.Float64).fill_null(0)).to_numpy()).all()


@settings(max_examples=150)
@given(st.sampled_from(["cod", "pollock", "yellowtail-managed", "mixed-fishery"]), damages)
def test_a_damaged_scenario(name, harms):
    text = re.sub(r"#.*|\n19(5[6-9]|[67]\d) = .*", "", bundled()[name].read_text("utf-8"))
    text = text.replace("1965]", "1955]").replace("2044]", "2026]").replace("2020]", "2004]")
    Path("s.toml").write_bytes(damaged(text.encode(), harms))
    if (run := outcome(lambda: load("s.toml").run())) is not None:
        assert_finite(run.annual)


@settings(max_examples=300)
@given(st.sampled_from(list(FORMS)), damages)
def test_a_damaged_table(form, harms):
    rows = [["year", "length", "count"], *([2001 + at % 2, 30.5 + at, 3 * at] for at in range(6))]
    Path("t.dat").write_bytes(damaged(FORMS[form](rows), harms))
    if (table := outcome(lambda: length_mortality("t.dat", linf=50, k=0.3, lc=30, by="year"))) is not None:
        assert_finite(table)


@pytest.mark.slow
@settings(max_examples=200)
@given(st.integers(0, 6), damages)
def test_a_damaged_assessment(which, harms):
    with tempfile.TemporaryDirectory() as scratch:
        path, out = sorted(lowestoft(scratch).iterdir())[which], Path(scratch, "out", "fish.toml")
        path.write_bytes(damaged(path.read_bytes(), harms))
        if outcome(lambda: import_assessment(scratch, out)) is None:
            assert not out.exists()
        else:
            assert_finite(load(out).run().annual)
