"""Random numbers keyed by seed, purpose, time and replicate, never by the order of draws."""

import hashlib
from collections.abc import Callable
from typing import overload

import numpy as np
from attrs import define, field

from limanda.sim.batch import Array, Batch, Number
from limanda.sim.copying import CACHE
from limanda.sim.errors import InputError


@define(eq=False)
class Dice:
    """Draws for all the replicates of a batch.

    Philox is counter-based: seed and purpose make its key, time and replicate its counter.
    """

    seed: int
    batch: Batch
    unknown_from: int | None = None
    """In a forecast, the tick from which the draws are others than those of the run."""
    _keys: dict[str, Array] = field(factory=dict, init=False, metadata=CACHE)
    _bits: np.random.Philox = field(factory=lambda: np.random.Philox(0), init=False, metadata=CACHE)

    def knows(self, tick: int) -> bool:
        """Whether the draws at a tick are those of the run."""
        return self.unknown_from is None or tick < self.unknown_from

    def uniforms(self, purpose: str, tick: int, count: int = 1) -> Array:
        """Uniform numbers as (replicate, count)."""
        replicates = self.batch.replicates
        first, span = replicates[0], replicates[-1] + 1 - replicates[0]
        blocks = -(-count // 4)  # Each step of the counter gives four words.
        counter = [first * blocks, 0, tick, 0]
        self._bits.state = {
            "bit_generator": "Philox",
            "state": {"counter": np.array(counter, np.uint64), "key": self._key(purpose, tick)},
            "buffer": np.zeros(4, np.uint64),
            "buffer_pos": 4,
            "has_uint32": 0,
            "uinteger": 0,
        }
        words = self._bits.random_raw((span, 4 * blocks))[:, :count]
        if span > len(replicates):
            words = words[np.subtract(replicates, first)]
        uniforms: Array = ((words >> 12) + 0.5) * 2.0**-52
        return uniforms

    def normals(self, purpose: str, tick: int, count: int = 1) -> Array:
        """Standard normal numbers as (replicate, count)."""
        # NumPy's own normals use a varying number of words, which would tie a replicate to its neighbours.
        pairs = self.uniforms(purpose, tick, 2 * count)
        normals: Array = np.sqrt(-2 * np.log(pairs[:, ::2])) * np.cos(2 * np.pi * pairs[:, 1::2])
        return normals

    def generators(self, purpose: str, tick: int) -> list[np.random.Generator]:
        """One NumPy generator for each replicate."""
        return [
            np.random.Generator(
                np.random.Philox(key=self._key(purpose, tick), counter=[0, replicate, tick, 1])
            )
            for replicate in self.batch.replicates
        ]

    def _key(self, purpose: str, tick: int) -> Array:
        if not self.knows(tick):
            purpose = f"a guess at {purpose}"
        if purpose not in self._keys:
            digest = hashlib.blake2b(f"{self.seed}:{purpose}".encode(), digest_size=16).digest()
            self._keys[purpose] = np.frombuffer(digest, "<u8")
        return self._keys[purpose]


@define(eq=False, repr=False)
class Streams:
    """The random numbers of a run, as a script or rule takes them.

    One purpose on one date always gives the same numbers, so give each separate draw its own purpose.
    """

    _dice: Dice
    _now: Callable[[], int]

    @overload
    def uniform(self, purpose: str, size: None = None) -> float: ...
    @overload
    def uniform(self, purpose: str, size: int) -> Array: ...
    def uniform(self, purpose: str, size: int | None = None) -> Number:
        """A number between 0 and 1, or `size` of them."""
        return self._shown(self._dice.uniforms(purpose, self._now(), size or 1), size)

    @overload
    def normal(self, purpose: str, size: None = None) -> float: ...
    @overload
    def normal(self, purpose: str, size: int) -> Array: ...
    def normal(self, purpose: str, size: int | None = None) -> Number:
        """A standard normal number, or `size` of them."""
        return self._shown(self._dice.normals(purpose, self._now(), size or 1), size)

    def generator(self, purpose: str) -> np.random.Generator:
        """A NumPy generator for any other distribution, in a run of one replicate at a time."""
        if self._dice.batch.size > 1:
            raise InputError("random.generator serves one replicate; on arrays use uniform or normal")
        return self._dice.generators(purpose, self._now())[0]

    def __repr__(self) -> str:
        return f"Streams(seed={self._dice.seed})"

    def _shown(self, draws: Array, size: int | None) -> Number:
        batch = self._dice.batch
        return batch.number(draws[:, 0]) if size is None else batch.show(draws)
