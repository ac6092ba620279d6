"""The lanes layer, compiled, against NumPy."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from trackfit.kernels import simd as s
from trackfit.kernels.simd import WIDTH, kernel, unrolled

PROBLEM = s.lane_record(f=(4, 5), c=15, product=10, inverse=15, good=int)
ROW = np.dtype([("point", "f8", 3), ("label", "i8"), ("rest", "f8", 9)])


@kernel
def elementary(x, y, out):
    for i in range(0, len(x), WIDTH):
        a, b = s.load(x, i), s.load(y, i)
        results = (*s.arc_functions(a), s.atan2(a, b), s.log(b), s.exp(a), s.where(a > b, a * b - 1, -a / 2))
        s.scatter_row(out, i + s.lane_numbers(), results, s.splat(True))


def evaluate(x, y):
    x, y = (np.resize(np.asarray(v, float), 16 * len(v)) for v in (x, y))
    out = np.zeros((len(x), 8))
    elementary(x, y, out)
    return out[: len(x) // 16].T


def test_elementary_functions():
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 2000)) * 10.0 ** rng.uniform(-3, 2, (2, 2000))
    sin, cos, odd, even, angle, log, exp, mixed = evaluate(x, y)
    np.testing.assert_allclose([sin, cos], [np.sin(x), np.cos(x)], rtol=0, atol=1e-15)
    np.testing.assert_allclose(odd, (x - np.sin(x)) / x**3, rtol=1e-2)
    np.testing.assert_allclose(odd[abs(x) > 1], ((x - np.sin(x)) / x**3)[abs(x) > 1], rtol=1e-14)
    np.testing.assert_allclose(even, 2 * (np.sin(x / 2) / x) ** 2, rtol=1e-14, atol=1e-17)
    np.testing.assert_allclose(angle, np.arctan2(x, y), rtol=1e-15)
    np.testing.assert_allclose(log[y > 0], np.log(y[y > 0]), rtol=1e-15)
    assert np.isnan(log[y < 0]).all()
    np.testing.assert_allclose(exp, np.exp(x), rtol=1e-13)
    np.testing.assert_allclose(mixed, np.where(x > y, x * y - 1, -x / 2), rtol=1e-15)


def test_edges_stay_detectable():
    _, _, odd, even, angle, log, exp, _ = evaluate([0, np.nan, -1e4, 1e4, 1], [0, 1, np.inf, -1, np.nan])
    np.testing.assert_allclose([odd[0], even[0], angle[0]], [1 / 6, 1 / 2, 0])
    np.testing.assert_array_equal(log, [-np.inf, 0, np.inf, np.nan, np.nan])
    np.testing.assert_allclose(exp[:4], [1, np.nan, 0, np.inf])
    assert np.isnan(angle[[1, 4]]).all()


@unrolled
def _solve(problem):
    problem.product = s.pack(s.similarity(problem.f, s.unpack(problem.c)))


@kernel
def algebra(problems):
    problem = problems[0]
    _solve(problem)
    inverse, good = s.invert(s.unpack(s.load(problem.c)))
    s.store(problem.inverse, s.pack(inverse))
    s.store(problem.good, good)


@given(st.integers(0, 2**32))
def test_matrix_algebra(seed):
    rng = np.random.default_rng(seed)
    f, root = rng.normal(size=(WIDTH, 4, 5)), rng.normal(size=(WIDTH, 5, 9))
    c = root @ root.mT
    c[0, 4, 4] *= rng.choice([-1, 1])
    problems = s.aligned_zeros(1, PROBLEM)
    problems["f"], problems["c"] = f.transpose(1, 2, 0), c[:, *np.triu_indices(5)].T
    algebra(problems)
    good = c[:, 4, 4] > 0
    np.testing.assert_array_equal(problems["good"][0], good)
    np.testing.assert_allclose(problems["product"][0].T, (f @ c @ f.mT)[:, *np.triu_indices(4)], atol=1e-10)
    np.testing.assert_allclose(
        problems["inverse"][0].T[good], np.linalg.inv(c)[good][:, *np.triu_indices(5)], atol=1e-10
    )


@unrolled
def _row(table, index):
    row = table[index]
    return row.point, row.label, row.rest


@kernel
def move(table, singles, indices, out, labels):
    index = s.load(indices, 0)
    point, label, rest = _row(table, index)
    keep = (label & 1) == 0
    s.scatter_row(out, s.lane_numbers(), (point, rest, s.gather(singles, index)), keep)
    s.scatter(labels, s.lane_numbers(), label, ~keep)
    return s.count_lanes(keep), s.max_lane(label), s.any_lane(keep)


@given(st.integers(0, 2**32))
def test_gather_scatter_and_reductions(seed):
    rng = np.random.default_rng(seed)
    table = np.zeros(40, ROW)
    table["point"], table["rest"], table["label"] = rng.random((40, 3)), rng.random((40, 9)), rng.integers(-99, 99, 40)
    singles, index = rng.random(40, np.float32), rng.integers(0, 40, WIDTH, np.int32)
    out, labels = np.zeros((WIDTH, 13)), np.zeros(WIDTH, np.int16)
    reduced = move(table, singles, index, out, labels)
    rows, label = table[index], table["label"][index]
    keep = label % 2 == 0
    np.testing.assert_array_equal(out, np.column_stack([rows["point"], rows["rest"], singles[index]]) * keep[:, None])
    np.testing.assert_array_equal(labels, label * ~keep)
    assert reduced == (keep.sum(), label.max(), keep.any())


@kernel
def approximate(x, out):
    for i in range(0, len(x), WIDTH):
        a = s.load(x, i)
        s.scatter_row(out, i + s.lane_numbers(), _rough(a), None)


@unrolled
def _rough(a):
    logs = s.rough_log(abs(a)), s.rough_log(abs(a), 1e-7)
    whole = s.to_real(s.to_int(1e9 * a) + 1)
    return *logs, s.rough_asin_ratio(a * a), s.atan2(a, 0.3 - a, True), *s.short_arc_functions(a, 1e-5)[:2], whole


def test_rough_functions_keep_their_stated_errors():
    x = np.random.default_rng(2).uniform(-2, 2, 4096) * np.resize([1, 1, 1e-30, 1e4], 4096)
    out = np.zeros((len(x), 7))
    approximate(x, out)
    log, finer, ratio, angle, sin, cos, whole = out.T
    np.testing.assert_allclose(log, np.log(abs(x)), rtol=0, atol=1e-4)
    np.testing.assert_allclose(finer, np.log(abs(x)), rtol=0, atol=1e-7)
    np.testing.assert_allclose(ratio, np.arcsin(np.where(abs(x) > 1, np.nan, x)) / x, rtol=5e-6)
    np.testing.assert_allclose(angle, np.arctan2(x, 0.3 - x), rtol=1e-5)
    short = np.where(abs(x) > np.pi / 2, np.nan, x)
    np.testing.assert_allclose([sin, cos], [np.sin(short), np.cos(short)], rtol=0, atol=2e-5)
    np.testing.assert_array_equal(whole, np.trunc(1e9 * x) + 1)


@unrolled
def _nearest(problems, index, sums):
    own = problems[index]
    least = s.minimum(s.tagged(own.c[0], 3), s.tagged(own.c[1], 60))
    s.add_to_row(sums, s.lane_numbers(), (least, s.to_real(s.tag_of(least)), s.to_real(own.good), own.f[3][4], 1.0))


@kernel
def nearest(problems, indices, sums):
    _nearest(problems, s.load(indices, 0), sums)


@given(st.integers(0, 2**32))
def test_each_lane_reads_its_own_record_and_keeps_its_tag(seed):
    rng, problems, lanes = np.random.default_rng(seed), s.aligned_zeros(5, PROBLEM), np.arange(WIDTH)
    for name in "c", "f", "good":
        problems[name] = rng.normal(0, 50, problems[name].shape)
    index, sums = rng.integers(0, 5, WIDTH), np.ones((WIDTH, 5))
    nearest(problems, index, sums)
    pair = problems["c"][index, :2, lanes]
    tags, others = np.where(pair.argmin(1), 60, 3), (problems["good"][index, lanes], problems["f"][index, 3, 4, lanes])
    np.testing.assert_allclose(sums.T - 1, [pair.min(1), tags, *others, np.ones(WIDTH)], rtol=1e-10, atol=1e-12)
