"""Tests that importing a cut or corrupt assessment gives a clear error or a correct reading."""

import gzip
import os
import random
import re
import struct
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from assessed_stock import CATCH, FORMATS, SSB, agepro, imported
from limanda.scenarios.files import compression
from limanda.sim import InputError
from support import refused

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TRIES = int(os.environ.get("LIMANDA_DAMAGES", "30"))
WORDS = [b"", b"0", b"-1", b"99999", b"1e9", b"1e400", b"nan", b"NA", b'"', b"(", b",", b"\xff", b"\0", b"\n"]
LENGTHS = [0, 1, -1, 2**20, 2**31 - 1, -(2**31)]
UNCHECKED = ("lowestoft", "frame", "flstock", "agepro")
"""These have no SSB of their own, so a changed number cannot be told from a true one."""


def damaged(content, is_text, dice):
    at, harm = dice.randrange(len(content)), dice.randrange(4)
    if harm == 0:
        return content[:at]
    if harm == 1:
        return content[:at] + bytes([dice.randrange(256)]) + content[at + 1 :]
    if not is_text:
        return content[:at] + struct.pack(">i", dice.choice(LENGTHS)) + content[at + 4 :]
    part = dice.choice(list(re.finditer(rb"[\w.-]+" if harm == 2 else rb".*\n", content)))
    new = dice.choice(WORDS if harm == 2 else [b"", part[0] * 2])
    return content[: part.start()] + new + content[part.end() :]


@pytest.mark.slow
@pytest.mark.parametrize("form", [*FORMATS, "agepro"])
def test_a_damaged_assessment(form):
    path = (FORMATS | {"agepro": agepro})[form]("source")
    files, dice = sorted(Path("source").rglob("*.*")), random.Random(form)
    for attempt in range(TRIES):
        file = dice.choice(files)
        stored, content = file.read_bytes(), compression.read_decompressed(file)
        file.write_bytes(damaged(content if attempt % 8 else stored, stored == content, dice))
        try:
            scenario, _ = imported(path, **{} if form == "agepro" else {"from_year": 2016})
        except InputError as error:
            assert re.search("source|from_year", str(error)), "the message should say where"
            assert not Path("dab.toml").exists()
        else:
            first = scenario.run(detail="yearly").annual
            ssb, catch = first.select("ssb", "catch").row(0)
            assert np.isfinite([ssb, catch]).all()
            assert form in UNCHECKED or (ssb, catch) == approx((SSB[-1], CATCH[-1]), rel=0.01), attempt
        file.write_bytes(stored)


START = b"X\n" + struct.pack(">3i", 2, 0, 0)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (START + struct.pack(">2i", 14, 2**31 - 1), "cut short"),
        (START + struct.pack(">2i", 19, 1) * 100_000, "too deep"),
        (gzip.compress(START + bytes(20_000_000)), "unpacks to more than"),
        (b"list(a = 1:999999999)", "short sequence"),
        (b"list(" * 100_000, "too deep"),
    ],
    ids=["long", "deep", "packed", "sequence", "deep source"],
)
def test_a_small_file_cannot_ask_for_much_memory(content, words, monkeypatch):
    monkeypatch.setattr(compression, "MAX_DECOMPRESSED_BYTES", 2_000_000)
    Path("a.rds").write_bytes(content)
    tracemalloc.start()
    try:
        with refused("a.rds", words):
            imported("a.rds")
        assert tracemalloc.get_traced_memory()[1] < 15_000_000
    finally:
        tracemalloc.stop()
