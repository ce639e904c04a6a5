"""Whether the batches of one job can stand for those of another."""

import hashlib
import re
import secrets
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self

import attrs
import numpy as np

from limanda import entities
from limanda.scenarios.running.apart import functions_in
from limanda.scenarios.running.batches import Job
from limanda.scenarios.running.outside.reach import Reach
from limanda.scenarios.running.sending.census import CodeHasher


class CacheKey(NamedTuple):
    digest: str
    parts: Mapping[str, str]
    """The digest of each thing that the results rest on, by the words for it."""
    memories: Mapping[str, str]
    doubt: str | None
    """Why it is like no other, if something cannot be compared."""

    @classmethod
    def of(cls, job: Job) -> Self:
        census = census_of(job)
        parts = {
            "limanda or NumPy": f"{_own_digest()} {np.__version__}",
            "the seed": str(job.seed),
            "the level of detail": job.detail,
            **census.digests,
        }
        doubt = _doubt_about(job, census)
        digest = secrets.token_hex(32) if doubt else hashlib.sha256(ascii(parts).encode()).hexdigest()
        return cls(digest, parts, census.memories, doubt)

    def recalls_otherwise(self, memories: Mapping[str, str]) -> str | None:
        """The cached function, if any, that held another result for the same call."""
        changed = (call for call, digest in memories.items() if self.memories.get(call, digest) != digest)
        return next((call.partition(" ")[0] for call in changed), None)

    def difference_from(self, earlier: Mapping[str, str]) -> str | None:
        """A part that only one of them has is reached through one that has changed."""
        changed = (label for label, digest in self.parts.items() if earlier.get(label, digest) != digest)
        names = list(dict.fromkeys(re.sub(r" \(\d+\)$", "", label) for label in changed))
        if self.doubt or not names:
            return self.doubt or (None if earlier == self.parts else "the code is another")
        return f"{', '.join(names[:5])}{' and more' * (len(names) > 5)} changed"


def census_of(job: Job) -> CodeHasher:
    fields = attrs.asdict(job.scenario, recurse=False).items()
    return CodeHasher(
        {f"the scenario's {key}": it for key, it in fields if key not in ("name", "description")}
    )


def _doubt_about(job: Job, census: CodeHasher) -> str | None:
    for part, reason in census.stuck:
        return f"{part.label} cannot be compared ({reason})"
    if census.may_reach_any_module:
        return "your code looks up a module by its name as text, so it cannot be followed"
    if Reach(functions_in(job.scenario)).shares_a_generator:
        return "your code draws from a random generator that all replicates share"
    return None


@cache
def _own_digest() -> str:
    """The number of a version does not change with each change to the code."""
    digest = hashlib.sha256()
    for package in ("sim", "entities", "scenarios"):
        for file in sorted((Path(entities.__path__[0]).parent / package).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()
