"""Two small decision processes that the informed bound needs: an endless backlog, and one packet.

Each has one state for a state of the system, so a policy sees all that their controller does.
"""

from __future__ import annotations

import numpy as np
from jaxtyping import Float, Int

from ccrn_jax.analysis.box_bounds import Boxes, Estimates
from ccrn_jax.analysis.coupled import no_load
from ccrn_jax.analysis.rough_ceiling import NO_POLICY
from ccrn_jax.analysis.slot_process import most_extra_service
from ccrn_jax.model.state_order import to_states
from ccrn_jax.model.tabulated import Tabulated, states, table_of
from ccrn_kernels.chains import decisions
from ccrn_kernels.processes import DecisionProcess, Questions


def backlogged_rates(
    system: Tabulated, boxes: Boxes, deadline: float
) -> Float[np.ndarray, "boxes"]:
    """For each box, a μp that none of its policies exceeds under an endless backlog."""
    least_service = float(table_of(system).least_service)
    if system._backlog_gets_least_service():
        return np.full(len(boxes), least_service)
    return least_service + most_extra_service(system, boxes, deadline)


def with_lone_packet(
    system: Tabulated, boxes: Boxes, estimates: Estimates, max_delay: float
) -> Estimates:
    """The estimates at λp = 0, where the delay is that of a lone packet.

    If no choice can change μs there, all that counts is whether some policy meets the delay. Each
    guess is then the box's quickest policy, and a box in which even that is too slow is empty.
    """
    idle_distribution = system._idle_distribution()
    if idle_distribution is None:
        return estimates
    process, entry = _one_packet_after_another(
        system, to_states(system, np.asarray(idle_distribution))
    )
    ends = boxes.reshape(len(boxes), 2, -1)[..., entry, None]
    none_chosen = np.zeros((len(boxes), len(entry), 1), bool)
    solved = decisions.solve(process, Questions(ends, np.ones((len(boxes), 1)), none_chosen))

    guess = estimates.guess.reshape(len(boxes), -1).copy()
    guess[:, entry[1:]] = np.where(solved.chosen, ends[:, 1], ends[:, 0])[:, 1:, 0]
    score = np.full(guess.shape, -1.0)
    score[:, entry[1:]] = np.where(solved.live, solved.visits + 1e-300, -1.0)[:, 1:]
    is_too_slow = solved.bound * max_delay < 1  # since it bounds the packets delivered in a slot
    return estimates._replace(
        bound=np.where(is_too_slow, NO_POLICY, estimates.bound),
        guess=guess.reshape(estimates.guess.shape),
        branching_score=score.reshape(estimates.guess.shape),
    )


def _one_packet_after_another(
    system: Tabulated, idle_distribution: Float[np.ndarray, "states"]
) -> tuple[DecisionProcess, Int[np.ndarray, "process_states"]]:
    """The process that earns 1 for each delivery, and then starts the next lone packet at once.

    Its state 0 is that instant start, and the others are those of `no_load.packet_chain`.

    Returns:
        The process, and the entry of a flattened policy that decides each of its states.
    """
    yes_and_no = np.broadcast_to([[1.0], [0.0]], (2, states(system)))
    chain = no_load.packet_chain(system, a=yes_and_no, b=yes_and_no)
    count = len(chain.visited)
    each = np.arange(1, count + 1)
    start = np.zeros(count, int)

    sources = np.concatenate([chain.sources + 1, each, start])
    targets = np.concatenate([chain.targets + 1, start, each])
    first_states = np.tile(idle_distribution[chain.visited], (2, 1))
    chances = np.concatenate([chain.chances, chain.exits, first_states], axis=1)
    rows = 2 * sources + np.arange(2)[:, None]
    moves = decisions.compressed(rows.ravel(), np.tile(targets, 2), chances.ravel(), 2 * count + 2)

    rewards = np.zeros((1, count + 1, 1, 2))
    rewards[0, 1:, 0] = chain.exits.T
    instant = np.arange(count + 1) == 0
    process = DecisionProcess(*moves, rewards, np.ones(1), instant, np.array([0, count + 1]))
    entry = np.where(chain.in_queue, chain.visited, states(system) + chain.visited)
    return process, np.append(0, entry)  # both answers of the start are alike
