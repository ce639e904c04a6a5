"""Random numbers that depend on the seed, purpose, time and replicate, and never on the order of draws.

A purpose is a name for what a draw is for, such as "survey autumn". Because draws are keyed in this way, a
replicate gets the same numbers alone as in any batch (see `limanda.sim.batch`). Two scenarios with one seed
also meet the same process error, which is known as common random numbers.

Entities draw from the engine's `RandomSource`, for all replicates at once. Users' scripts and rules draw
from `Streams`, which wraps that source. `AR1Noise` makes successive draws autocorrelated.
"""

import hashlib
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, overload

import numpy as np
from attrs import define, field

from limanda.sim.batch import Array, Batch, ByReplicate, Number, as_array, is_zero_in_all, safe_divide
from limanda.sim.copying import CACHE
from limanda.sim.errors import InputError

_GOLDEN_GAMMA = np.uint64(0x9E3779B97F4A7C15)
"""The increment of the SplitMix64 generator, which is 2^64 divided by the golden ratio."""


@define(eq=False)
class RandomSource:
    """The source of random numbers for all the replicates of a batch.

    It uses Philox, a counter-based generator, whose output is a function of a key and a counter. The seed
    and purpose make the key. The tick and replicate make the counter.
    """

    seed: int
    batch: Batch
    forecast_from_tick: int | None = None
    """In a forecast, the tick from which draws differ from the main run's. In the main run, None.

    A manager's forecast must not know the run's true future.
    """
    _keys: dict[str, Array] = field(factory=dict, init=False, metadata=CACHE)
    """The Philox key of each purpose that has been used."""
    _bit_generator: np.random.Philox = field(
        factory=lambda: np.random.Philox(0), kw_only=True, metadata=CACHE
    )
    """One generator for all draws, whose key and counter are set before each."""
    _draw_cache: dict[Hashable, Array | None] = field(factory=dict, init=False, metadata=CACHE)
    """Recent draws of `draw_for_row`, and the array of replicate numbers."""

    def has_main_run_draws_at(self, tick: int) -> bool:
        """Whether the draws at a tick are those of the main run, and not a forecast's own."""
        return self.forecast_from_tick is None or tick < self.forecast_from_tick

    def uniforms(self, purpose: str, tick: int, count: int = 1) -> Array:
        """Draw uniform numbers between 0 and 1, over (replicate, count)."""
        replicates = self.batch.replicates
        first = replicates[0]
        span = replicates[-1] + 1 - first
        blocks = -(-count // 4)  # Each step of the counter gives four 64-bit words, so round up.
        first_block = first * blocks  # So a replicate has the same numbers in whichever batch it runs.
        self._set_state(self._key_for(purpose, tick), counter=[first_block, 0, tick, 0])
        words = self._bit_generator.random_raw((span, 4 * blocks))
        if span > len(replicates):  # The batch has gaps, whose draws are dropped.
            words = words[np.subtract(replicates, first)]
        return _bits_to_uniform(words)[:, :count]

    def normals(self, purpose: str, tick: int, count: int = 1) -> Array:
        """Draw standard normal numbers, over (replicate, count)."""
        return _box_muller(self.uniforms(purpose, tick, 2 * count))

    def uniforms_by_id(self, purpose: str, tick: int, rows: Array, numbers: Array, count: int = 1) -> Array:
        """Draw uniform numbers for numbered occasions, such as vessels' choices, over (occasion, count).

        NumPy cannot draw at many scattered counters at once, so these numbers are hashed as in SplitMix64.

        Parameters
        ----------
        tick
            The time, which decides only whether a forecast gets the main run's draws or its own.
        rows
            The row in the batch of each occasion's replicate.
        numbers
            An integer that identifies each occasion within its replicate. The same integer gives the same
            draws.
        """
        first_key, second_key = self._key_for(purpose, tick)
        replicates = np.take(self._replicate_numbers(), rows)
        replicate_seeds = _splitmix64(replicates * _GOLDEN_GAMMA + first_key)
        seeds = _splitmix64(replicate_seeds + numbers.astype(np.uint64) * _GOLDEN_GAMMA + second_key)
        steps = np.arange(1, count + 1, dtype=np.uint64) * _GOLDEN_GAMMA
        return _bits_to_uniform(_splitmix64(seeds[:, None] + steps))

    def generator(self, purpose: str, tick: int, row: int) -> np.random.Generator:
        """Return a NumPy generator for the replicate in one row of the batch."""
        counter = [0, self.batch.replicates[row], tick, 1]
        return np.random.Generator(np.random.Philox(key=self._key_for(purpose, tick), counter=counter))

    def generators(self, purpose: str, tick: int) -> Iterator[np.random.Generator]:
        """Yield a NumPy generator for each replicate in turn, with the same draws as `generator` gives.

        One object is reset and yielded each time, so finish with it before taking the next.
        """
        generator = np.random.Generator(self._bit_generator)
        key = self._key_for(purpose, tick)
        for replicate in self.batch.replicates:
            self._set_state(key, [0, replicate, tick, 1])
            yield generator

    def multinomial(self, purpose: str, tick: int, size: int, amounts: Array) -> Array:
        """Draw a sample of `size` items in each replicate, and return the counts over (replicate, class).

        The chance of each class is proportional to `amounts`, over (replicate, class). A replicate whose
        amounts are all zero gets an empty sample.
        """
        shares = safe_divide(amounts, amounts.sum(1, keepdims=True)) * np.ones((self.batch.size, 1))
        if not shares.any():
            return shares.astype(np.int64)
        sizes = np.where(shares.any(1), size, 0)
        generators = self.generators(purpose, tick)
        samples = [
            next(generators).multinomial(row_size, row_shares)
            for row_size, row_shares in zip(sizes, shares, strict=True)
        ]
        return np.array(samples)

    def draw_for_row(self, draw: DrawFunction, purpose: str, tick: int, count: int, row: int) -> Array:
        """Return one replicate's row of the draws that `draw` makes.

        The first replicate to ask is drawn alone, since it may be the only one. As soon as a second asks for
        the same draw, the whole batch is drawn at once and cached.
        """
        key = (draw, purpose, tick, count, self.forecast_from_tick)
        if key not in self._draw_cache:
            if len(self._draw_cache) > 50:
                self._draw_cache.clear()
            self._draw_cache[key] = None
            batch_of_one = Batch(self.batch.replicates[row : row + 1])
            source = RandomSource(
                self.seed, batch_of_one, self.forecast_from_tick, bit_generator=self._bit_generator
            )
            return as_array(draw(source, purpose, tick, count)[0])
        if (draws := self._draw_cache[key]) is None:
            draws = self._draw_cache[key] = draw(self, purpose, tick, count)
        return as_array(draws[row])

    def _replicate_numbers(self) -> Array:
        if (numbers := self._draw_cache.get("replicates")) is None:
            numbers = self._draw_cache["replicates"] = np.array(self.batch.replicates, np.uint64)
        return numbers

    def _set_state(self, key: Array, counter: list[int]) -> None:
        """Move the shared generator to a key and counter, and discard any output that it has buffered."""
        self._bit_generator.state = {
            "bit_generator": "Philox",
            "state": {"counter": np.array(counter, np.uint64), "key": key},
            "buffer": np.zeros(4, np.uint64),
            "buffer_pos": 4,
            "has_uint32": 0,
            "uinteger": 0,
        }

    def _key_for(self, purpose: str, tick: int) -> Array:
        """Return the Philox key for a purpose, as two 64-bit words. A forecast's future has other keys."""
        if not self.has_main_run_draws_at(tick):
            purpose = f"a guess at {purpose}"
        if purpose not in self._keys:
            digest = hashlib.blake2b(f"{self.seed}:{purpose}".encode(), digest_size=16).digest()
            self._keys[purpose] = np.frombuffer(digest, "<u8")
        return self._keys[purpose]


def _bits_to_uniform(words: Array) -> Array:
    """Turn the top 52 bits of each 64-bit word into a number strictly between 0 and 1."""
    return as_array(((words >> 12).view(np.int64) + 0.5) * 2.0**-52)


def _box_muller(pairs: Array) -> Array:
    """Turn each pair of columns of uniform numbers into one of standard normals (Box-Muller transform).

    NumPy's own normals use a varying number of words, which would make a replicate's draws depend on its
    neighbours'.
    """
    radius = np.sqrt(-2 * np.log(pairs[:, ::2]))
    return as_array(radius * np.cos(2 * np.pi * pairs[:, 1::2]))


def _splitmix64(words: Array) -> Array:
    """Scramble 64-bit words with the finaliser of SplitMix64 (Steele, Lea and Flood 2014)."""
    words = (words ^ (words >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> 27)) * np.uint64(0x94D049BB133111EB)
    return as_array(words ^ (words >> 31))


type DrawFunction = Callable[[RandomSource, str, int, int], Array]
"""`RandomSource.uniforms` or `RandomSource.normals`, taking the source, purpose, tick and count."""


class DrawContext(NamedTuple):
    """The source, time and replicate for which a user's script or rule is drawing at present."""

    random: RandomSource
    tick: int
    row: int | None
    """The replicate's row in the batch, or None for code that works on all replicates at once."""
    draw_uniforms: Callable[[str, int], Array] | None = None
    """A function of a purpose and a count that gives uniform numbers, in place of draws by date.

    This is set where draws belong to an occasion, such as one vessel's choice of ground.
    """


@define(eq=False, repr=False)
class Streams:
    """The random numbers that a script or rule may draw, which are reproducible from the run's seed.

    One purpose on one date always gives the same numbers, so give each separate draw its own purpose. Each
    replicate gets different numbers, and so does each vessel in a rule that chooses its ground. Code that
    works on arrays gets an extra first axis of replicates.
    """

    _get_draw_context: Callable[[], DrawContext]

    @overload
    def uniform(self, purpose: str, size: None = None) -> float: ...
    @overload
    def uniform(self, purpose: str, size: int) -> Array: ...
    def uniform(self, purpose: str, size: int | None = None) -> Number:
        """Draw from the uniform distribution between 0 and 1.

        Parameters
        ----------
        purpose
            A name for the draw, such as "inspection".
        size
            How many numbers to draw.

        Returns
        -------
        float or array
            One number, or a read-only array if `size` is given.
        """
        return self._draw(RandomSource.uniforms, purpose, size)

    @overload
    def normal(self, purpose: str, size: None = None) -> float: ...
    @overload
    def normal(self, purpose: str, size: int) -> Array: ...
    def normal(self, purpose: str, size: int | None = None) -> Number:
        """Draw from the normal distribution with mean 0 and standard deviation 1.

        Parameters
        ----------
        purpose
            A name for the draw, such as "price".
        size
            How many numbers to draw.

        Returns
        -------
        float or array
            One number, or a read-only array if `size` is given.
        """
        return self._draw(RandomSource.normals, purpose, size)

    def generator(self, purpose: str) -> np.random.Generator:
        """Return a NumPy generator, for drawing from any other distribution.

        A generator serves one replicate, so code that works on arrays must use `uniform` or `normal`.

        Parameters
        ----------
        purpose
            A name for the draws.

        Returns
        -------
        numpy.random.Generator
            A new generator. Asking again for the same purpose on the same date repeats its numbers.
        """
        random, tick, row, draw_uniforms = self._get_draw_context()
        if draw_uniforms:
            return np.random.default_rng(int(self.uniform(f"a seed for {purpose}") * 2**52))
        if row is None and random.batch.size > 1:
            raise InputError("random.generator serves one replicate; on arrays use uniform or normal")
        return random.generator(purpose, tick, row or 0)

    def __repr__(self) -> str:
        return f"Streams(seed={self._get_draw_context().random.seed})"

    def _draw(self, draw: DrawFunction, purpose: str, size: int | None) -> Number:
        """Draw for whoever is asking: one occasion, all the replicates, or one replicate."""
        random, tick, row, draw_uniforms = self._get_draw_context()
        if draw_uniforms:
            if not isinstance(purpose, str):
                raise InputError(f"expected a name for the draw, as in uniform('explore'), got {purpose!r}")
            is_normal = draw is RandomSource.normals
            uniforms_per_draw = 2 if is_normal else 1
            draws = draw_uniforms(purpose, (size or 1) * uniforms_per_draw)
            row_draws = _box_muller(draws[None])[0] if is_normal else draws
        elif row is None:
            draws = draw(random, purpose, tick, size or 1)
            user_value: Number = random.batch.to_user_value(draws[:, 0] if size is None else draws)
            return user_value
        else:
            row_draws = random.draw_for_row(draw, purpose, tick, size or 1, row)
        if size is None:
            return float(row_draws.item())
        return np.broadcast_to(row_draws, row_draws.shape)  # This gives a read-only view.


@define(eq=False)
class AR1Noise:
    """A series of autocorrelated standard normal deviates in each replicate, as for recruitment.

    The series is first-order autoregressive: x[t] = rho * x[t-1] + sqrt(1 - rho^2) * e[t], where rho is the
    correlation and e[t] is an independent standard normal draw. The first deviate is the draw itself.
    """

    _last: ByReplicate = field(default=np.full(1, np.nan), init=False)
    """The previous deviate, or NaN before the first."""

    def next(self, drawn: ByReplicate, correlation: Number, spread: Number = 1.0) -> ByReplicate:
        """Return the next deviate of the series, given independent standard normal draws.

        `spread` is the standard deviation by which the caller will multiply the deviate. Where it is an
        array, a replicate whose spread is 0 has no use for this deviate, and does not remember it.
        """
        if not is_zero_in_all(correlation):
            correlated = as_array(correlation * self._last + np.sqrt(1 - correlation**2) * drawn)
            drawn = np.where(np.isnan(correlated), drawn, correlated)
        self._last = drawn if isinstance(spread, float) else np.where(spread, drawn, self._last)
        return drawn
