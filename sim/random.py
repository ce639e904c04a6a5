"""Random numbers keyed by seed, purpose, time and replicate, never by the order of draws."""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, overload

import numpy as np
from attrs import define, field

from limanda.sim.batch import Array, Batch, Number, safe_divide
from limanda.sim.copying import CACHE
from limanda.sim.errors import InputError

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)


@define(eq=False)
class RandomSource:
    """Draws for all the replicates of a batch.

    Philox is counter-based: seed and purpose make its key, time and replicate its counter.
    """

    seed: int
    batch: Batch
    forecast_from_tick: int | None = None
    """In a forecast, the tick from which the draws are others than those of the run."""
    _keys: dict[str, Array] = field(factory=dict, init=False, metadata=CACHE)
    _bit_generator: np.random.Philox = field(
        factory=lambda: np.random.Philox(0), kw_only=True, metadata=CACHE
    )
    _draw_cache: dict[Hashable, Array | None] = field(factory=dict, init=False, metadata=CACHE)

    def has_main_run_draws_at(self, tick: int) -> bool:
        """Whether the draws at a tick are those of the run."""
        return self.forecast_from_tick is None or tick < self.forecast_from_tick

    def uniforms(self, purpose: str, tick: int, count: int = 1) -> Array:
        """Uniform numbers as (replicate, count)."""
        replicates = self.batch.replicates
        first, span = replicates[0], replicates[-1] + 1 - replicates[0]
        blocks = -(-count // 4)  # Each step of the counter gives four words.
        self._set_state(self._key_for(purpose, tick), [first * blocks, 0, tick, 0])
        words = self._bit_generator.random_raw((span, 4 * blocks))
        if span > len(replicates):
            words = words[np.subtract(replicates, first)]
        return _bits_to_uniform(words)[:, :count]

    def normals(self, purpose: str, tick: int, count: int = 1) -> Array:
        """Standard normal numbers as (replicate, count)."""
        return _box_muller(self.uniforms(purpose, tick, 2 * count))

    def uniforms_by_id(self, purpose: str, tick: int, rows: Array, numbers: Array, count: int = 1) -> Array:
        """Uniform numbers for some of many occasions, such as a vessel's choice today, as (occasion, count).

        Each is in the replicate of its row, and goes by its number. The tick says only whether it is known.
        NumPy cannot draw at many scattered counters at once, so these are hashed as in SplitMix64.
        """
        one, other = self._key_for(purpose, tick)
        replicates = np.take(self._replicate_numbers(), rows)
        seeds = _splitmix64(
            _splitmix64(replicates * _GOLDEN_GAMMA + one) + numbers.astype(np.uint64) * _GOLDEN_GAMMA + other
        )
        return _bits_to_uniform(
            _splitmix64(seeds[:, None] + np.arange(1, count + 1, dtype=np.uint64) * _GOLDEN_GAMMA)
        )

    def generator(self, purpose: str, tick: int, row: int) -> np.random.Generator:
        """A NumPy generator for the replicate in a row."""
        counter = [0, self.batch.replicates[row], tick, 1]
        return np.random.Generator(np.random.Philox(key=self._key_for(purpose, tick), counter=counter))

    def generators(self, purpose: str, tick: int) -> Iterator[np.random.Generator]:
        """The same for each replicate in turn. It is one object, so each is good only until the next."""
        generator, key = np.random.Generator(self._bit_generator), self._key_for(purpose, tick)
        for replicate in self.batch.replicates:
            self._set_state(key, [0, replicate, tick, 1])
            yield generator

    def multinomial(self, purpose: str, tick: int, size: int, amounts: Array) -> Array:
        """How many of a sample fall in each class, given the amounts over (replicate, class)."""
        shares = safe_divide(amounts, amounts.sum(1, keepdims=True)) * np.ones((self.batch.size, 1))
        if not shares.any():
            return shares.astype(np.int64)
        sizes, generators = np.where(shares.any(1), size, 0), self.generators(purpose, tick)
        return np.array([next(generators).multinomial(*each) for each in zip(sizes, shares, strict=True)])

    def draw_for_row(self, draw: DrawFunction, purpose: str, tick: int, count: int, row: int) -> Array:
        """One replicate's draws. All are drawn at once as soon as a second replicate asks for the same."""
        key = (draw, purpose, tick, count, self.forecast_from_tick)
        if key not in self._draw_cache:
            if len(self._draw_cache) > 50:
                self._draw_cache.clear()
            self._draw_cache[key] = None
            one = Batch(self.batch.replicates[row : row + 1])
            alone = RandomSource(self.seed, one, self.forecast_from_tick, bit_generator=self._bit_generator)
            return np.asarray(draw(alone, purpose, tick, count)[0])
        if (draws := self._draw_cache[key]) is None:
            draws = self._draw_cache[key] = draw(self, purpose, tick, count)
        return np.asarray(draws[row])

    def _replicate_numbers(self) -> Array:
        if (found := self._draw_cache.get("replicates")) is None:
            found = self._draw_cache["replicates"] = np.array(self.batch.replicates, np.uint64)
        return found

    def _set_state(self, key: Array, counter: list[int]) -> None:
        self._bit_generator.state = {
            "bit_generator": "Philox",
            "state": {"counter": np.array(counter, np.uint64), "key": key},
            "buffer": np.zeros(4, np.uint64),
            "buffer_pos": 4,
            "has_uint32": 0,
            "uinteger": 0,
        }

    def _key_for(self, purpose: str, tick: int) -> Array:
        if not self.has_main_run_draws_at(tick):
            purpose = f"a guess at {purpose}"
        if purpose not in self._keys:
            digest = hashlib.blake2b(f"{self.seed}:{purpose}".encode(), digest_size=16).digest()
            self._keys[purpose] = np.frombuffer(digest, "<u8")
        return self._keys[purpose]


def _bits_to_uniform(words: Array) -> Array:
    return np.asarray(((words >> 12).view(np.int64) + 0.5) * 2.0**-52)


def _box_muller(pairs: Array) -> Array:
    """NumPy's own normals use a varying number of words, which would tie a replicate to its neighbours."""
    return np.asarray(np.sqrt(-2 * np.log(pairs[:, ::2])) * np.cos(2 * np.pi * pairs[:, 1::2]))


def _splitmix64(words: Array) -> Array:
    """The finaliser of Steele, Lea and Flood 2014."""
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(words ^ (words >> 31))


type DrawFunction = Callable[[RandomSource, str, int, int], Array]


class DrawContext(NamedTuple):
    """Where a script or rule draws from at present."""

    random: RandomSource
    tick: int
    row: int | None
    """None for all the replicates."""
    draw_uniforms: Callable[[str, int], Array] | None = None
    """Gives so many uniform numbers for a purpose, if the draws go by an occasion and not by the date."""


@define(eq=False, repr=False)
class Streams:
    """The random numbers of a run, as a script or rule takes them.

    One purpose on one date always gives the same numbers, so give each separate draw its own purpose.
    """

    _get_draw_context: Callable[[], DrawContext]

    @overload
    def uniform(self, purpose: str, size: None = None) -> float: ...
    @overload
    def uniform(self, purpose: str, size: int) -> Array: ...
    def uniform(self, purpose: str, size: int | None = None) -> Number:
        """A number between 0 and 1, or `size` of them."""
        return self._draw(RandomSource.uniforms, purpose, size)

    @overload
    def normal(self, purpose: str, size: None = None) -> float: ...
    @overload
    def normal(self, purpose: str, size: int) -> Array: ...
    def normal(self, purpose: str, size: int | None = None) -> Number:
        """A standard normal number, or `size` of them."""
        return self._draw(RandomSource.normals, purpose, size)

    def generator(self, purpose: str) -> np.random.Generator:
        """A NumPy generator for any other distribution."""
        random, tick, row, occasion = self._get_draw_context()
        if occasion:
            return np.random.default_rng(int(self.uniform(f"a seed for {purpose}") * 2**52))
        if row is None and random.batch.size > 1:
            raise InputError("random.generator serves one replicate; on arrays use uniform or normal")
        return random.generator(purpose, tick, row or 0)

    def __repr__(self) -> str:
        return f"Streams(seed={self._get_draw_context().random.seed})"

    def _draw(self, draw: DrawFunction, purpose: str, size: int | None) -> Number:
        random, tick, row, occasion = self._get_draw_context()
        if occasion:
            if not isinstance(purpose, str):
                raise InputError(f"expected a name for the draw, as in uniform('explore'), got {purpose!r}")
            is_normal = draw is RandomSource.normals
            draws = occasion(purpose, (size or 1) * (1 + is_normal))
            own = _box_muller(draws[None])[0] if is_normal else draws
        elif row is None:
            draws = draw(random, purpose, tick, size or 1)
            shown: Number = random.batch.to_user_value(draws[:, 0] if size is None else draws)
            return shown
        else:
            own = random.draw_for_row(draw, purpose, tick, size or 1, row)
        return own.item() if size is None else np.broadcast_to(own, own.shape)


@define(eq=False)
class AR1Noise:
    """Standard normal deviates by replicate, each correlated with the one before. The first is as drawn."""

    _last: Array = field(default=np.full(1, np.nan), init=False)

    def next(self, drawn: Array, correlation: Number, spread: Number = 1.0) -> Array:
        """A replicate whose `spread` is 0 has no use for this one, and does not remember it."""
        if not isinstance(correlation, float) or correlation:
            remembered = np.asarray(correlation * self._last + np.sqrt(1 - correlation**2) * drawn)
            drawn = np.where(np.isnan(remembered), drawn, remembered)
        self._last = drawn if isinstance(spread, float) else np.where(spread, drawn, self._last)
        return drawn
