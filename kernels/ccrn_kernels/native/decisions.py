"""Hands a decision process to the C++ kernel, whose side of the call is `simd/decisions/task.h`."""

import struct

import numpy as np

from ccrn_kernels.execution.cores import cores
from ccrn_kernels.native import direct, loader
from ccrn_kernels.operations import Shape
from ccrn_kernels.processes import DecisionProcess, Limits, Questions, Solved

_TASK = struct.Struct("8q 3d 17P")  # the sizes, the limits, and the address of each array


def solve(process: DecisionProcess, questions: Questions, limits: Limits) -> Solved:
    """Policy iteration for each box, on all cores.

    Raises:
        ValueError: if an array has the wrong shape, or the process breaks one of its rules.
        MemoryError: if the kernel cannot get its workspace.
    """
    kinds, states, choices, _ = process.rewards.shape
    moves = len(process.targets)
    parts = len(process.part_starts) - 1
    boxes = len(questions.prices)

    inputs = [
        _checked("row_starts", process.row_starts, np.int64, (2 * states * choices + 1,)),
        _checked("targets", process.targets, np.int64, (moves,)),
        _checked("chances", process.chances, float, (moves,)),
        _checked("rewards", process.rewards, float, (kinds, states, choices, 2)),
        _checked("weights", process.weights, float, (choices,)),
        _checked("instant", process.instant, bool, (states,)),
        _checked("part_starts", process.part_starts, np.int64, (parts + 1,)),
        _checked("ends", questions.ends, float, (boxes, 2, states, choices)),
        _checked("prices", questions.prices, float, (boxes, kinds)),
    ]
    solved = Solved(
        bound=np.empty(boxes),
        chosen=_checked("chosen", questions.chosen, bool, (boxes, states, choices)).copy(),
        means=np.empty((boxes, kinds)),
        visits=np.empty((boxes, states)),
        gains=np.empty((boxes, states, choices, 2)),
        live=np.empty((boxes, states), bool),
        finished=np.empty(boxes, bool),
        rounds=np.empty(boxes, np.int64),
    )
    sizes = states, choices, moves, parts, kinds, boxes, limits.most_rounds, limits.plain_rounds
    addresses = [array.ctypes.data for array in (*inputs, *solved)]
    task = _TASK.pack(*sizes, limits.seconds, limits.enough, limits.tolerance, *addresses)
    direct.check_status(loader.library().ccrn_decide(task, cores()))
    return solved


def _checked(name: str, array: np.ndarray, element_type: type, shape: Shape) -> np.ndarray:
    """The array as the kernel reads it. The kernel sees only its address, and trusts its size."""
    if array.shape != shape:
        raise ValueError(f"'{name}' must have the shape {shape}; got {array.shape}")
    if array.dtype == element_type and array.flags.carray:
        return array
    return np.array(array, element_type, order="C")
