"""The paper's lifted QP on OSQP, with a variable k_ji ≤ min(b⁻_ji·δ_i, b⁺_ji·δ_i) for every term."""

import ctypes
import functools
from typing import Any

import numpy as np

_TIGHTENING = 1e-9  # so that an answer within OSQP's tolerance still meets the rows


@functools.cache
def routine(layout: np.dtype) -> Any:
    """`solve` as a C function of a shield's address, which kernels call in place of the exact solver."""

    def solve_at(address: int) -> None:
        memory = memoryview((ctypes.c_char * layout.itemsize).from_address(address))
        solve(np.frombuffer(memory, layout)[0])

    return ctypes.CFUNCTYPE(None, ctypes.c_void_p)(solve_at)


def solve(shield: Any) -> None:
    """Set `qp.solved` and `qp.answer`. Each problem gets a new solver, so none depends on the last."""
    import osqp  # slow to import
    from scipy import sparse

    qp, hold, barriers = shield["qp"], shield["hold"], shield["barriers"]
    qp["solved"] = False
    scale, reference = qp["scale"], hold["reference"]
    inputs, count = len(scale), len(barriers)
    low, high = (barriers["slopes"][end] * scale for end in ("low", "high"))
    sizes = np.maximum(np.abs(np.hstack([low, high])).max(axis=1), 1e-6)
    terms = count * inputs
    pick = np.tile(np.eye(inputs), (count, 1))
    matrix = sparse.bmat(
        [
            [pick * (low / sizes[:, None]).reshape(-1, 1), -sparse.eye(terms)],
            [pick * (high / sizes[:, None]).reshape(-1, 1), -sparse.eye(terms)],
            [None, sparse.kron(sparse.eye(count), np.ones((1, inputs)))],
            [sparse.eye(inputs), None],
        ]
    )
    least, most = ((hold["window"][end] - reference) / scale for end in ("low", "high"))
    solver = osqp.OSQP()
    solver.setup(
        sparse.csc_matrix(sparse.diags(np.append(np.ones(inputs), np.zeros(terms)))),
        np.append((reference - qp["desired"]) / scale, np.zeros(terms)),
        sparse.csc_matrix(matrix),
        np.concatenate([np.zeros(2 * terms), _TIGHTENING - barriers["offset"] / sizes, least]),
        np.append(np.full(2 * terms + count, np.inf), most),
        eps_abs=1e-10,
        eps_rel=1e-12,
        eps_prim_inf=1e-7,
        max_iter=200_000,
        adaptive_rho_interval=50,
        polishing=False,
        verbose=False,
    )
    result = solver.solve(raise_error=False)
    if result.info.status == "solved":
        answer = reference + scale * result.x[:inputs]
        unchanged = np.abs(answer - qp["desired"]).max() <= 1e-8 * scale.min()
        qp["answer"], qp["solved"] = qp["desired"] if unchanged else answer, True
