"""The generator of each replication: ``default_rng([seed, r])``, with quicker seeding and normals.

Making a NumPy generator takes as long as drawing a small sample. So one PCG64 serves replication
after replication, and kernels seed and advance it in place. That needs the layout of its memory,
which is private, so the result is compared with NumPy's before it is used.
"""

import ctypes
import functools
import pickle
import struct
import weakref
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, SupportsIndex

import numba
import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence
from numpy.typing import DTypeLike

from fastiv._types import Array
from fastiv.kernels.normals import Words, fill_normal, restart

type _Size = SupportsIndex | Sequence[SupportsIndex] | None

_NumPy = np.random.Generator
_numpy_normal: Callable[..., Array | float] = _NumPy.normal
_numpy_standard_normal: Callable[..., Array | float] = _NumPy.standard_normal
_NUMBERS = (float, int, np.float64)
_WORD = 2**32
_LEAST_BROADCAST = 256  # draws; for fewer, checking arrays of parameters costs more than it saves


class Streams:
    """The generators of one study's replications, for one thread.

    Unless ``is_compiled``, they are NumPy's own and nothing is compiled.
    """

    def __init__(self, seed: int, is_compiled: bool) -> None:
        self._seed = seed
        self._source = _Source(seed) if is_compiled and _agreement().unscaled else None

    def generator(self, r: int) -> np.random.Generator:
        """A generator that behaves as ``default_rng([seed, r])`` for as long as it is kept."""
        if (source := self._source) is None or r >= _WORD:
            return np.random.default_rng([self._seed, r])
        if source.is_revealed or source.user() is not None:
            source = self._source = _Source(self._seed)
        return source.generator(r)


class _Source(ISpawnableSeedSequence):
    """A PCG64 with views of its memory. It is the seed sequence too, until `reveal`."""

    def __init__(self, seed: int) -> None:
        self.seed, self.r, self.is_revealed = seed, 0, False
        self.bits = np.random.PCG64(self)  # type: ignore[arg-type]
        self.lock = self.bits.lock
        state_offset, spare_offset = _offsets()
        self.state = _view(id(self.bits) + state_offset, 4)
        self.spare = _view(id(self.bits) + spare_offset, 1)
        words = [(seed >> shift) % _WORD for shift in range(0, seed.bit_length() or 1, 32)]
        self.entropy = np.array([*words, 0], dtype=np.int64)  # the last place is for r
        self.user: Callable[[], Generator | None] = lambda: None

    def generator(self, r: int) -> Generator:
        """Start the stream of replication r."""
        restart(self.state, self.spare, self.entropy, r)
        generator = Generator(self.bits)
        generator._source, self.r, self.user = self, r, weakref.ref(generator)
        return generator

    def reveal(self) -> None:
        """Give the PCG64 its true `SeedSequence`. A design may now keep it, so none reuses it."""
        with self.lock:
            if not self.is_revealed:
                self.is_revealed = True
                sequence = np.random.SeedSequence([self.seed, self.r])
                self.bits.__setstate__((self.bits.state, sequence))  # type: ignore[attr-defined]

    def generate_state(self, n_words: int, dtype: DTypeLike = np.uint32) -> Words:
        return np.zeros(n_words, dtype)  # only the PCG64's constructor asks

    def spawn(self, n_children: int) -> list[Self]:
        self.reveal()
        return self.bits.seed_seq.spawn(n_children)  # type: ignore[attr-defined]

    def normals(self, out: Array, loc: float = -0.0, scale: float = 1.0) -> Array:
        """Fill a contiguous array. The default ``loc`` keeps even the sign of a zero."""
        with self.lock:
            fill_normal(self.state, out.ravel("K"), loc, scale)
        return out


class Generator(np.random.Generator):
    """NumPy's generator, whose arrays of normals come from a kernel.

    Every call that is unusual or wrong goes to NumPy, which answers or raises as it always does.
    """

    _source: _Source | None = None  # a spawned child has none

    @property
    def bit_generator(self) -> np.random.BitGenerator:
        """The PCG64 that this generator draws from."""
        if self._source is not None:
            self._source.reveal()
        return super().bit_generator

    _bit_generator = bit_generator  # SciPy spawns through this

    def __reduce__(self) -> tuple[object, ...]:  # type: ignore[override]
        return _NumPy(self.bit_generator).__reduce__()

    def standard_normal(  # type: ignore[override]
        self, size: _Size = None, dtype: DTypeLike = np.float64, out: Array | None = None
    ) -> Array | float:
        """Draw from the standard normal distribution, as NumPy does."""
        if (source := self._source) is not None and (dtype is np.float64 or dtype is float):
            if out is None and size is not None:
                return source.normals(np.empty(size))
            if out is not None and _is_fillable(out, size):
                return source.normals(out)
        return _numpy_standard_normal(self, size, dtype, out)

    def normal(  # type: ignore[override]
        self, loc: Array | float = 0.0, scale: Array | float = 1.0, size: _Size = None
    ) -> Array | float:
        """Draw from a normal distribution, as NumPy does."""
        if (source := self._source) is None:
            pass
        elif type(loc) in _NUMBERS and type(scale) in _NUMBERS:
            if size is not None and (scale == 1 or (scale > 0 and _agreement().scaled)):
                loc, scale = float(loc), float(scale)
                return source.normals(np.empty(size), loc, scale)
        elif shape := _broadcast_shape(loc, scale, size):
            out = source.normals(np.empty(shape))
            with np.errstate(all="ignore"):
                return np.add(loc, np.multiply(scale, out, out=out), out=out)
        return _numpy_normal(self, loc, scale, size)


def _is_fillable(out: object, size: _Size) -> bool:
    """Whether NumPy would fill ``out`` with doubles, in the order of its memory."""
    if type(out) is not np.ndarray or out.dtype != np.float64:
        return False
    is_size_right = size is None or (type(size) is tuple and size == out.shape)
    return is_size_right and out.flags.forc and out.flags.behaved


def _broadcast_shape(loc: Array | float, scale: Array | float, size: _Size) -> tuple[int, ...]:
    """The shape of a draw with arrays for parameters, or () if it is best left to NumPy."""
    for each in (loc, scale):
        if type(each) not in _NUMBERS and (type(each) is not np.ndarray or each.dtype != float):
            return ()
    try:
        out = np.empty(np.broadcast(loc, scale).shape if size is None else size)
        if out.size < _LEAST_BROADCAST or np.signbit(scale).any() or not _agreement().scaled:
            return ()
        return out.shape if np.broadcast(loc, scale, out).shape == out.shape else ()
    except TypeError, ValueError:
        return ()


def _view(address: int, count: int) -> Words:
    return np.frombuffer((ctypes.c_uint64 * count).from_address(address), np.uint64)


@functools.cache
def _offsets() -> tuple[int, int]:
    """Where a PCG64 keeps its state, and the spare half of its last 64 bits.

    They are found by their values, so nothing outside the object is ever read or written.
    """
    bits = np.random.PCG64(0)
    bits.state = known = bits.state | {"has_uint32": 1, "uinteger": 0x9E3779B9}
    memory = ctypes.string_at(id(bits), type(bits).__basicsize__)
    state = b"".join(known["state"][name].to_bytes(16, "little") for name in ("state", "inc"))
    return memory.index(state), memory.index(struct.pack("<II", 1, known["uinteger"]))


class _Agreement(NamedTuple):
    """Which of the kernels' normals are NumPy's on this machine."""

    unscaled: bool
    scaled: bool  # not where NumPy's compiler fused the product and sum of loc + scale * z


@functools.cache
def _agreement() -> _Agreement:
    """Compare the kernels with NumPy, on enough draws to reach every layer and the tail."""
    if numba.config.DISABLE_JIT:
        return _Agreement(False, False)
    seed, r, count = 2**130 + 1, 7, 2**15
    try:
        source, theirs = _Source(seed), np.random.default_rng([seed, r])
        source.generator(0).random(dtype=np.float32)  # leaves a spare half
        ours = source.generator(r)
        unscaled = np.array_equal(ours.standard_normal(count), theirs.standard_normal(count))
        scaled = np.array_equal(source.normals(np.empty(99), 0.1, 0.7), theirs.normal(0.1, 0.7, 99))
        is_alike = pickle.dumps(ours) == pickle.dumps(theirs)  # the state and the seed sequence
    except Exception:  # whatever a change in NumPy or Numba may raise
        return _Agreement(False, False)
    return _Agreement(unscaled and is_alike, scaled)
