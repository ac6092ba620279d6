"""The solvers on a random linear tape, which has no geometry, against dense least squares."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from trackfit.kernels.model.block import BLOCK
from trackfit.kernels.model.state import KINKED, POSITION, QOP, B
from trackfit.kernels.model.tape import node_type, row_type
from trackfit.kernels.simd import WIDTH, Workspace, aligned_zeros, kernel, run_stages
from trackfit.kernels.solve.smoother import UNMEASURED_QOP, smooth_covariances, solve


@kernel
def run(stages):
    run_stages(stages)


def random_model(rng, size, nodes, folded):
    tape, rows = aligned_zeros(nodes, node_type(size, folded)), aligned_zeros((2, nodes), row_type(size))
    for array, names in (tape, ("offset", "h", "residual")), (rows, ("h", "residual")):
        for name in names:
            array[name] = rng.normal(size=array[name].shape)
    jacobian = np.eye(size)[..., None] + rng.normal(0, 0.3, tape["jacobian"].shape)
    jacobian[:, QOP, POSITION] = jacobian[:, : QOP + 1, QOP + 1 :] = 0
    tape["jacobian"], tape["weight"] = jacobian, rng.uniform(0, 1, (nodes, WIDTH))
    tape["noise"] = rng.uniform(0.01, 2, tape["noise"].shape)
    if folded:
        tape["fold"] = rng.normal(size=tape["fold"].shape)
        tape["fold"][:, :, QOP] = tape["fold"][:, 0, B] = 0
    return tape, rows


def dense(tape, rows, size, lane):
    """States, covariances and chi2, with the first state and every kink as unknowns. The last column is a constant."""
    folds = tape["fold"][..., lane] if "fold" in tape.dtype.names else np.zeros((len(tape), 2, size))
    first_fold = size + len(KINKED) * len(tape)
    unknowns = first_fold + 2 * len(tape)
    x, states, equations = np.eye(size, unknowns + 1), [], []
    for k, node in enumerate(tape):
        if k:
            x = node["jacobian"][..., lane] @ x
            x[:, -1] += node["offset"][:, lane]
        states.append(x.copy())
        root = np.sqrt(node["weight"][lane])
        for h, residual in (
            (root * node["h"][..., lane] @ x[:2], root * node["residual"][:, lane]),
            (rows["h"][:, k, :, lane] @ x, rows["residual"][:, k, lane]),
        ):
            h[:, -1] -= residual
            equations.append(h)
        x[KINKED, size + len(KINKED) * k + np.arange(len(KINKED))] += 1
        x[:, first_fold + 2 * k : first_fold + 2 * k + 2] += folds[k].T
    kinks = np.diag(tape["noise"][:, [0, 0, 1], lane].ravel() ** -0.5)
    prior = block_diag(np.eye(size)[QOP] / UNMEASURED_QOP, kinks, np.eye(2 * len(tape)), np.zeros((0, 1)))
    system = np.vstack([*equations, prior])
    design, states = system[:, :-1], np.array(states)
    solution = np.append(np.linalg.lstsq(design, -system[:, -1])[0], 1.0)
    covariance = states[..., :-1] @ np.linalg.inv(design.T @ design) @ states[..., :-1].mT
    return states @ solution, covariance, np.sum(np.delete(system, -len(prior), 0).dot(solution) ** 2)


@pytest.mark.parametrize("folded", [False, True])
@pytest.mark.parametrize("size", [5, 6])
@given(st.integers(0, 2**32), st.integers(3, 9))
def test_a_linear_tape_of_any_size(size, folded, seed, nodes):
    tape, rows = random_model(np.random.default_rng(seed), size, nodes, folded)
    block, lane = aligned_zeros((), BLOCK), seed % WIDTH
    block["nodes"] = nodes
    work = Workspace(block=block, tape=tape, rows=rows)
    run(work.bind([solve, smooth_covariances]))
    states, covariances, chi2 = dense(tape, rows, size, lane)
    assert not block["singular"].any()
    np.testing.assert_allclose(tape["state"][..., lane], states, rtol=1e-7, atol=1e-8)
    np.testing.assert_allclose(
        tape["covariance"][..., lane], covariances[:, *np.triu_indices(size)], rtol=1e-7, atol=1e-8
    )
    assert block["chi2"][lane] == pytest.approx(chi2, rel=1e-7)
