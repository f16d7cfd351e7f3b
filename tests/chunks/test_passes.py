"""What chunks refuse, how many passes they take, and a source that changes."""

import pickle
import subprocess
import sys
import weakref

import numpy as np
import pandas as pd
import pytest

import fastiv as iv
from tests.chunks.common import MIXED, TOL, split
from tests.support import FORMULA, assert_same_fit


class Source:
    """Yields chunks, and counts the passes that go beyond the first of them."""

    def __init__(self, chunks):
        self.chunks, self.starts, self.passes = chunks, 0, 0

    def __call__(self):
        self.starts += 1
        for number, chunk in enumerate(self.chunks):
            self.passes += number == 1
            yield chunk.copy()


class TestRefusals:
    @pytest.fixture
    def source(self, data):
        return Source(split(data))

    @pytest.mark.parametrize(
        "estimator",
        [iv.EL(), iv.ET(), iv.GEL(-0.5), iv.RGEL(), iv.CEL(), iv.CEEL(), iv.LocalGEL(0), iv.DIN()],
        ids=str,
    )
    def test_estimators_that_need_every_row(self, source, estimator):
        model = iv.Model.from_chunks(FORMULA, source, scratch=False)
        starts = source.starts
        with pytest.raises(iv.InputError, match="memory"):
            model.fit(estimator)
        assert source.starts == starts

    @pytest.mark.parametrize(
        "request_",
        [
            pytest.param(lambda m, result: m.residuals(result), id="residuals"),
            pytest.param(lambda m, result: m.implied_probabilities(result), id="probabilities"),
            pytest.param(lambda m, _: iv.designs.Calibrated(m), id="Calibrated"),
            pytest.param(lambda m, _: m.objective("el", [0.5]), id="objective"),
            pytest.param(lambda m, _: m.confidence_set("cel"), id="confidence_set"),
        ],
    )
    def test_methods_that_need_every_row(self, source, request_):
        model = iv.Model.from_chunks(FORMULA, source, scratch=False)
        result = model.fit("gmm")
        starts = source.starts
        with pytest.raises(iv.InputError, match="memory"):
            request_(model, result)
        assert source.starts == starts

    @pytest.mark.parametrize("role", ["weights", "clusters"])
    def test_arrays_beside_the_chunks(self, source, data, role):
        with pytest.raises(iv.InputError, match=role):
            iv.Model.from_chunks(FORMULA, source, **{role: data["firm"].to_numpy() + 1})

    def test_a_misspelt_column(self, source):
        with pytest.raises(iv.InputError, match="period"):
            iv.Model.from_chunks("y ~ perod + [x0 ~ z0]", source)
        assert source.passes == 0

    def test_a_generator_can_be_read_only_once(self, source):
        with pytest.raises(iv.InputError, match=r"callable|function"):
            iv.Model.from_chunks(FORMULA, source())

    def test_a_function_that_returns_the_same_spent_generator(self, source):
        generator = source()
        with pytest.raises(iv.InputError, match="changed"):
            iv.Model.from_chunks(FORMULA, lambda: generator, scratch=False)

    @pytest.mark.parametrize("rows", ["no chunks", "empty", "missing"])
    def test_no_rows(self, data, rows):
        chunks = {"no chunks": [], "empty": [data[:0]] * 2, "missing": split(data.assign(y=np.nan))}
        with pytest.raises(iv.InputError, match=r"rows|chunks"):
            iv.Model.from_chunks(FORMULA, chunks[rows])

    @pytest.mark.parametrize(
        ("edit", "names"),
        [
            (lambda chunk: chunk.drop(columns="z2"), ["z2"]),
            (lambda chunk: chunk.assign(surplus=1.0), ["surplus"]),
            (lambda chunk: chunk.rename(columns={"z2": "Z2"}), ["z2", "Z2"]),
        ],
        ids=["fewer", "more", "renamed"],
    )
    def test_a_chunk_with_other_columns(self, source, edit, names):
        source.chunks[3] = edit(source.chunks[3])
        with pytest.raises(iv.InputError) as caught:
            iv.Model.from_chunks(FORMULA, source)
        for name in names:
            assert name in str(caught.value)


def in_last(edit):
    return lambda chunks: [*chunks[:-1], edit(chunks[-1].copy())]


def one_value(column, change):
    def edit(chunk):
        chunk.loc[150, column] = change(chunk.loc[150, column])
        return chunk

    return in_last(edit)


CHANGES = {
    "last digit": one_value("y", lambda value: np.nextafter(value, np.inf)),
    "sign": one_value("z0", lambda value: -value),
    "gap": one_value("x0", lambda _: np.nan),
    "weight": one_value("wt", lambda value: 2 * value),
    "cluster": one_value("firm", lambda value: (value + 1) % 31),
    "new cluster": one_value("firm", lambda _: 99),
    "level": one_value("q", lambda value: (value + 1) % 4),
    "new level": one_value("q", lambda _: 99),
    # These two leave the total of every column as it was.
    "one column reversed": in_last(lambda chunk: chunk.assign(y=chunk["y"].to_numpy()[::-1])),
    "order of chunks": lambda chunks: [*chunks[:3], chunks[4], chunks[3]],
    "fewer rows": in_last(lambda chunk: chunk[:-1]),
    "more rows": in_last(lambda chunk: pd.concat([chunk, chunk[:1]])),
    "fewer chunks": lambda chunks: chunks[:-1],
    "more chunks": lambda chunks: [*chunks, chunks[0]],
}


@pytest.mark.parametrize("change", CHANGES)
class TestAChangingSource:
    def test_while_the_model_is_built(self, data, change):
        source = Source(split(data))

        def chunks():
            if source.passes:
                source.chunks = CHANGES[change](split(data))
            return source()

        with pytest.raises(iv.InputError, match="changed"):
            iv.Model.from_chunks(MIXED, chunks, weights="wt", clusters="firm", scratch=False)

    def test_before_a_fit(self, data, change):
        source, options = Source(split(data)), {"weights": "wt", "clusters": "firm"}
        model = iv.Model.from_chunks(MIXED, source, scratch=False, **options)
        source.chunks = CHANGES[change](split(data))
        with pytest.raises(iv.InputError, match="changed"):
            model.fit("2sls")
        # Nothing of the failed pass may be kept.
        source.chunks = split(data)
        assert_same_fit(model.fit("2sls"), iv.Model(MIXED, data, **options).fit("2sls"), TOL)


class TestPasses:
    @pytest.mark.parametrize(
        ("estimator", "cov", "clusters", "passes"),
        [
            ("liml", "bekker", None, 0),
            ("2sls", "classical", None, 0),
            ("2sls", "robust", None, 1),
            ("liml", "robust", None, 1),
            ("liml", "cluster", "firm", 1),
            ("liml", "cluster", ["firm", "period"], 1),
            ("hful", "many", None, 2),
        ],
    )
    def test_counts(self, data, estimator, cov, clusters, passes):
        source = Source(split(data))
        model = iv.Model.from_chunks(FORMULA, source, clusters=clusters, scratch=False)
        assert source.passes == 2
        str(model.fit(estimator, cov=cov))
        assert source.passes == 2 + passes

    @pytest.mark.parametrize("estimator", ["liml", "hful", "gmm"])
    def test_an_unpickled_model_says_that_it_has_no_source(self, data, estimator):
        model = pickle.loads(pickle.dumps(iv.Model.from_chunks(FORMULA, split(data))))
        with pytest.raises(iv.InputError, match="cannot be pickled"):
            model.fit(estimator, cov="many" if estimator == "hful" else None)

    def test_no_chunk_outlives_its_turn(self, data):
        made, alive = [], []

        def tracked(chunk):
            alive.append(sum(each() is not None for each in made))
            made.append(weakref.ref(chunk))
            return chunk

        iv.Model.from_chunks(FORMULA, lambda: (tracked(each.copy()) for each in split(data)))
        assert set(alive) == {0}

    def test_a_constant_may_be_empty(self, data):
        unwanted = np.array([])  # noqa: F841 (the formula reads it)
        model = iv.Model.from_chunks("y ~ [x0 ~ I(z0 + unwanted.sum()) + z1]", split(data))
        assert_same_fit(model.fit("2sls"), iv.Model("y ~ [x0 ~ z0 + z1]", data).fit("2sls"), TOL)

    def test_a_result_pickles_without_its_source(self, data):
        # Neither a lambda nor a generator can be pickled.
        result = iv.Model.from_chunks(FORMULA, lambda: iter(split(data))).fit("hful")
        assert str(pickle.loads(pickle.dumps(result))) == str(iv.Model(FORMULA, data).fit("hful"))

    @pytest.mark.parametrize("progress", [True, False, None])
    def test_progress(self, data, capsys, progress):
        model = iv.Model.from_chunks(FORMULA, split(data), progress=progress)
        building = capsys.readouterr()
        model.fit("2sls")
        for output in (building, capsys.readouterr()):
            assert bool(output.err) == bool(progress)
            assert not output.out


def test_chunks_need_no_dask():
    code = (
        "import sys; sys.modules['dask'] = sys.modules['distributed'] = None\n"
        "import numpy as np, pandas as pd, fastiv as iv\n"
        "frame = pd.DataFrame(np.random.default_rng(0).normal(size=(40, 3)), columns=[*'yxz'])\n"
        "print(iv.Model.from_chunks('y ~ [x ~ z]', [frame[:9], frame[9:]]).fit('2sls').nobs)"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout.strip() == "40", done.stderr
