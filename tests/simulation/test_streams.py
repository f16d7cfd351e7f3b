"""Each replication's generator, against `default_rng([seed, r])`."""

import copy
import pickle
import re
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numpy.random import default_rng

from fastiv._simulation import streams
from fastiv._simulation.published import _fair_bits
from fastiv._simulation.streams import Streams

compiled = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="NumPy draws with the JIT off")
LINE = np.linspace(0.5, 2, 300)


def pair(seed=3, r=5):
    return Streams(seed, True).generator(r), default_rng([seed, r])


def assert_same(ours, theirs):
    """The two have the same type, layout and bits."""
    assert type(ours) is type(theirs)
    ours, theirs = np.asarray(ours), np.asarray(theirs)
    assert (ours.dtype, ours.shape, ours.strides) == (theirs.dtype, theirs.shape, theirs.strides)
    assert ours.tobytes() == theirs.tobytes()


@pytest.fixture
def unchecked():
    """Have the comparison with NumPy made again, in the test and after it."""
    streams._agreement.cache_clear()
    yield
    streams._agreement.cache_clear()


@compiled
def test_normals_come_from_the_kernel_and_the_bit_generator_is_reused(monkeypatch):
    source, sizes, fill = Streams(1, True), [], streams.fill_normal
    monkeypatch.setattr(
        streams, "fill_normal", lambda *given: sizes.append(len(given[1])) or fill(*given)
    )
    first = source.generator(0)._source
    rng = source.generator(1)
    rng.normal(size=(2, 3)), rng.standard_normal(7), rng.standard_normal(out=np.empty(8))
    assert sizes == [6, 7, 8]
    assert rng._source is first


@pytest.mark.parametrize("seed", [0, 1, 2**32 - 1, 2**32, 2**64, 2**96 - 1, 2**96, 3**200])
def test_seeds_and_replications_of_any_size(seed):
    source = Streams(seed, True)
    for r in (0, 1, 2**31, 2**32 - 1, 2**32, 2**70, 2):
        assert_same(source.generator(r).normal(size=5), default_rng([seed, r]).normal(size=5))


def test_a_long_stream_with_its_wedges_and_tails():
    ours, theirs = pair()
    assert_same(ours.standard_normal(2_000_000), theirs.standard_normal(2_000_000))
    assert ours.bit_generator.state == theirs.bit_generator.state


CALLS = [
    lambda rng: rng.normal(),
    lambda rng: rng.normal(size=()),
    lambda rng: rng.normal(size=(0, 3)),
    lambda rng: rng.normal(2, 3, [4, 5]),
    lambda rng: rng.normal(0.1, np.float64(0.7), np.int32(500)),
    lambda rng: rng.normal(np.float32(0.1), 0.0, 5),
    lambda rng: rng.normal(np.inf, np.nan, 5),
    lambda rng: rng.normal(LINE, 0.3),
    lambda rng: rng.normal(1, LINE, (2, 300)),
    lambda rng: rng.normal(LINE[:3, None], LINE[::-1]),
    lambda rng: rng.normal(np.outer(LINE, LINE[:2]).T, 1e308),
    lambda rng: rng.normal(LINE.astype(np.float32), list(LINE)),
    lambda rng: rng.normal(np.array(1.0), np.array(2.0)),
    lambda rng: rng.standard_normal(),
    lambda rng: rng.standard_normal((3, 2, 4), float),
    lambda rng: rng.standard_normal(3, np.float32),
    lambda rng: rng.standard_normal(out=np.empty((3, 4), order="F")),
    lambda rng: rng.standard_normal((3, 4), out=np.empty((3, 4))),
    lambda rng: rng.integers(10, size=3, dtype=np.uint32),
    lambda rng: rng.standard_t(5, 3),
    lambda rng: rng.binomial(100, 0.3, 2),
    lambda rng: rng.permutation(6),
    lambda rng: rng.multivariate_normal([0, 1], [[2, 1], [1, 2]], 4),
]


def test_methods_in_any_order_and_nothing_left_over_for_the_next_replication():
    source = Streams(8, True)
    for r in range(20):
        ours, theirs = source.generator(r), default_rng([8, r])
        for j in default_rng(r).permutation(len(CALLS)):
            assert_same(CALLS[j](ours), CALLS[j](theirs))
        del ours


@pytest.mark.parametrize(
    "call",
    [
        lambda rng: rng.normal(0, -1, 3),
        lambda rng: rng.normal(0, -0.0, 3),
        lambda rng: rng.normal(0, LINE - 1),
        lambda rng: rng.normal(LINE, 1, 299),
        lambda rng: rng.normal(LINE[None], 1, 300),
        lambda rng: rng.normal(LINE, 1, 300.0),
        lambda rng: rng.normal(LINE, LINE[1:]),
        lambda rng: rng.normal(10**400, 1, 3),
        lambda rng: rng.normal(LINE, 10**400),
        lambda rng: rng.normal(size=-1),
        lambda rng: rng.standard_normal(2.0),
        lambda rng: rng.standard_normal(2, int),
        lambda rng: rng.standard_normal(2, out=np.empty(3)),
        lambda rng: rng.standard_normal(out=np.empty(6)[::2]),
        lambda rng: rng.standard_normal(out=np.empty(3, np.float32)),
        lambda rng: rng.standard_normal(out=np.frombuffer(bytes(8))),
    ],
)
def test_errors_are_numpys(call):
    ours, theirs = pair()
    with pytest.raises((TypeError, ValueError, OverflowError)) as expected:
        call(theirs)
    with pytest.raises(expected.type, match=re.escape(str(expected.value))):
        call(ours)
    assert ours.random() == theirs.random()


@pytest.mark.parametrize(
    "derive",
    [
        lambda rng: rng.normal,
        lambda rng: rng.random,
        lambda rng: rng.bit_generator.random_raw,
        lambda rng: np.random.Generator(rng._bit_generator).normal,
        lambda rng: default_rng(rng.bit_generator.seed_seq).normal,
        lambda rng: rng.spawn(2)[1].normal,
        lambda rng: (rng.spawn(2), rng.spawn(1))[1][0].spawn(1)[0].standard_normal,
        lambda rng: copy.copy(rng).normal,
        lambda rng: copy.deepcopy(rng).spawn(1)[0].normal,
        lambda rng: pickle.loads(pickle.dumps(rng)).normal,
    ],
)
def test_what_a_design_keeps_is_not_disturbed_by_later_replications(derive):
    def use(rng):
        rng.normal(size=3), rng.random(dtype=np.float32)
        return derive(rng)

    source = Streams(4, True)
    kept = [use(source.generator(r)) for r in range(3)]
    for r, method in enumerate(kept):
        assert_same(method(size=4), use(default_rng([4, r]))(size=4))


def test_the_bit_generator_is_numpys_own_and_its_state_can_be_set():
    ours, theirs = pair()
    assert type(ours.bit_generator) is np.random.PCG64
    assert repr(ours.bit_generator.seed_seq) == repr(theirs.bit_generator.seed_seq)
    assert str(ours) == str(theirs)
    ours.bit_generator.state = default_rng(9).bit_generator.state
    assert_same(ours.normal(size=9), default_rng(9).normal(size=9))


def test_threads_that_share_a_generator_get_different_numbers():
    ours, theirs = pair()
    with ThreadPoolExecutor(4) as pool:
        drawn = np.concatenate(list(pool.map(ours.standard_normal, [50_000] * 8)))
    assert_same(np.sort(drawn), np.sort(theirs.standard_normal(400_000)))


@pytest.mark.parametrize(
    ("name", "broken"),
    [
        ("fill_normal", lambda state, out, loc, scale: out.fill(0)),
        ("restart", lambda *_: None),
        ("_offsets", lambda: b"".index(b"moved")),
    ],
)
def test_numpy_draws_if_the_kernels_differ_or_its_memory_has_moved(
    name, broken, monkeypatch, unchecked
):
    monkeypatch.setattr(streams, name, broken)
    ours, theirs = pair()
    assert type(ours) is np.random.Generator
    assert_same(ours.normal(size=3), theirs.normal(size=3))


@compiled
def test_numpy_scales_if_it_rounds_otherwise(monkeypatch, unchecked):
    def fill(state, out, loc, scale, exact=streams.fill_normal):
        exact(state, out, loc, scale if scale == 1 else np.nextafter(scale, 9))

    monkeypatch.setattr(streams, "fill_normal", fill)
    ours, theirs = pair()
    assert type(ours) is streams.Generator
    assert_same(ours.normal(1, 0.3, 50), theirs.normal(1, 0.3, 50))


def test_streams_that_are_not_compiled_call_no_kernel(monkeypatch):
    monkeypatch.delattr(streams, "_agreement")
    assert_same(Streams(3, False).generator(5).normal(size=3), default_rng([3, 5]).normal(size=3))


@pytest.mark.parametrize("count", [1, 31, 32, 33, 2000])
def test_fair_bits_are_numpys_booleans(count):
    ours, theirs = pair()
    assert_same(_fair_bits(ours, count).view(bool), theirs.integers(2, size=count, dtype=bool))
    assert ours.bit_generator.state == theirs.bit_generator.state
