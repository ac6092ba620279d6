"""Sharing out the registers changes no bit of a result, whatever the order of loads and stores."""

import numba
import numpy as np
import pytest

from trackfit.kernels import simd as s

FIELDS = 40  # more than there are registers
RECORD = s.lane_record(**{f"f{i}": () for i in range(FIELDS)})


def random_program(seed):
    """Steps that load, store and combine the fields of two records, an argument and a stash."""

    def program(first, second, argument, held):
        rng = np.random.default_rng(seed)
        values = [*argument, *s.unstash(held, argument)]
        for _ in range(400):
            record, name, kind = (first, second)[rng.integers(2)], f"f{rng.integers(FIELDS)}", rng.integers(8)
            a, b, c = (values[i] for i in rng.integers(len(values), size=3))
            if kind < 2:
                values.append(getattr(record, name))
            elif kind == 2:
                setattr(record, name, (a, -a, 0.5)[rng.integers(3)])
            else:
                values.append((a * b - c, -a, s.minimum(a, b), s.where(a > 0, -b, c), 0.5 * (a + b))[kind - 3])
        s.restash(held, values[-len(argument) :])
        return tuple(values[::25]), -values[-30], argument[0]

    return program


def results_of(step):
    """With two records, and with one that is both."""

    @numba.njit  # the cache of kernels knows a function by its name alone
    def run(records, other, start, out):
        argument = s.load(start, 0), s.load(start, 1), s.load(start, 2)
        held = s.stash(argument)
        results = step(records[0], records[other], argument, held)
        s.scatter_row(out, s.lane_numbers(), (results, s.unstash(held, argument)), None)

    for other in 0, 1:
        rng, records, out = np.random.default_rng(0), s.aligned_zeros(2, RECORD), np.zeros((s.WIDTH, 32))
        for i in range(FIELDS):
            records[f"f{i}"] = rng.uniform(-1, 1, (2, s.WIDTH))
        run(records, other, rng.uniform(-1, 1, (3, s.WIDTH)), out)
        assert np.count_nonzero(out[0]) > 15
        yield out.tobytes(), records.tobytes()


@pytest.mark.parametrize("seed", range(4))
def test_a_random_program_gives_the_same_bits(seed):
    assert list(results_of(s.dense(random_program(seed)))) == list(results_of(s.unrolled(random_program(seed))))


def test_a_branch_is_refused():
    step = s.dense(lambda x: s.arc_functions(x))
    with pytest.raises(TypeError, match="may not branch"):
        numba.njit(lambda x: s.store(x, 0, step(s.load(x, 0))[0]))(np.zeros(s.WIDTH))
