"""Random numbers keyed by seed, purpose, time and replicate, never by the order of draws."""

import hashlib
from collections.abc import Callable

import numpy as np
from attrs import define, field

from limanda.sim.batch import Array, Batch, Number
from limanda.sim.errors import InputError


@define(eq=False)
class Streams:
    """The random numbers of a run.

    One purpose on one date always gives the same numbers, so give each separate draw its own purpose.
    Philox is counter-based: seed and purpose make its key, time and replicate its counter.
    """

    seed: int
    _batch: Batch = field(repr=False)
    _now: Callable[[], int] = field(repr=False)
    _keys: dict[str, Array] = field(factory=dict, init=False, repr=False)
    _bits: np.random.Philox = field(factory=lambda: np.random.Philox(0), init=False, repr=False)

    def uniform(self, purpose: str, size: int | None = None) -> Number:
        """A number between 0 and 1, or `size` of them."""
        return self._shown(self.uniforms(purpose, size or 1), size)

    def normal(self, purpose: str, size: int | None = None) -> Number:
        """A standard normal number, or `size` of them."""
        return self._shown(self.normals(purpose, size or 1), size)

    def generator(self, purpose: str) -> np.random.Generator:
        """A NumPy generator for any other distribution, in a run of one replicate at a time."""
        if self._batch.size > 1:
            raise InputError("random.generator serves one replicate; on arrays use uniform or normal")
        return self.generators(purpose)[0]

    def uniforms(self, purpose: str, count: int, tick: int | None = None) -> Array:
        """Uniform numbers as (replicate, count)."""
        blocks = -(-count // 4)  # Each step of the counter gives four words.
        counter = [self._batch.replicates.start * blocks, 0, self._now() if tick is None else tick, 0]
        self._bits.state = {
            "bit_generator": "Philox",
            "state": {"counter": np.array(counter, np.uint64), "key": self._key(purpose)},
            "buffer": np.zeros(4, np.uint64),
            "buffer_pos": 4,
            "has_uint32": 0,
            "uinteger": 0,
        }
        words = self._bits.random_raw((self._batch.size, 4 * blocks))[:, :count]
        uniforms: Array = ((words >> 12) + 0.5) * 2.0**-52
        return uniforms

    def normals(self, purpose: str, count: int, tick: int | None = None) -> Array:
        """Standard normal numbers as (replicate, count)."""
        # NumPy's own normals use a varying number of words, which would tie a replicate to its neighbours.
        pairs = self.uniforms(purpose, 2 * count, tick)
        normals: Array = np.sqrt(-2 * np.log(pairs[:, ::2])) * np.cos(2 * np.pi * pairs[:, 1::2])
        return normals

    def generators(self, purpose: str) -> list[np.random.Generator]:
        """One NumPy generator for each replicate."""
        key, tick = self._key(purpose), self._now()
        return [
            np.random.Generator(np.random.Philox(key=key, counter=[0, replicate, tick, 1]))
            for replicate in self._batch.replicates
        ]

    def _key(self, purpose: str) -> Array:
        if purpose not in self._keys:
            digest = hashlib.blake2b(f"{self.seed}:{purpose}".encode(), digest_size=16).digest()
            self._keys[purpose] = np.frombuffer(digest, "<u8")
        return self._keys[purpose]

    def _shown(self, draws: Array, size: int | None) -> Number:
        return self._batch.number(draws[:, 0]) if size is None else self._batch.show(draws)
