"""A Markov decision process with an average reward, and what solving it gives, as plain data.

A step from a state makes one of that state's yes-or-no *choices*. The answer decides the step's
moves and its rewards. A *box* gives the probability of each yes a low and a high *end*. All that
follows from a choice is linear in that probability, so the best policy of a box takes an end of
each. There may be several *kinds* of reward, and each box has a *price* for each kind.

Give each state any value w. The *gain* of an answer is its reward plus the expected rise in w, or
r + P·w - w. (Textbooks use that word for the mean reward.) The rises cancel in the long run, so no
policy has a mean reward above the largest gain of a *live* state, which is one that some policy of
the box can reach. That bound holds for any values.

An axis named `answer` has yes and then no, and one named `end` has low and then high.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

# The solvers let the process end with this chance in each step, as `kLeak` does in the C++. Even a
# policy with several closed classes then has values. Gains are worked out with no leak.
LEAK = 1e-12


class DecisionProcess(NamedTuple):
    """The states, moves and rewards. Rows are numbered by (state, choice, answer), in that order.

    Attributes:
        row_starts, targets, chances: the moves of each row, as a compressed sparse row matrix. What
            a row's chances leave of 1 is the chance to stay.
        rewards: of each kind, for each answer.
        weights: the share of a state's steps that make each of its choices.
        instant: whether a step from a state takes no time, and so does not count in a mean. Such a
            step must lead to a state whose steps do.
        part_starts: cuts the states into runs, or *parts*, which the solver takes one at a time.
            The last is the *hub*, and its first state is where the process starts. From any other
            part, no move may go to an earlier one. One part that holds all the states is always
            right, and is solved as a band.
    """

    row_starts: Int[np.ndarray, "rows+1"]
    targets: Int[np.ndarray, "moves"]
    chances: Float[np.ndarray, "moves"]
    rewards: Float[np.ndarray, "kinds states choices answer"]
    weights: Float[np.ndarray, "choices"]
    instant: Bool[np.ndarray, "states"]
    part_starts: Int[np.ndarray, "parts+1"]


class Questions(NamedTuple):
    """What is asked of a process, for each box of a batch.

    Attributes:
        ends: the lowest and the highest probability of each yes.
        prices: of each kind of reward.
        chosen: the policy to start from, which is true for the high end.
    """

    ends: Float[np.ndarray, "boxes end states choices"]
    prices: Float[np.ndarray, "boxes kinds"]
    chosen: Bool[np.ndarray, "boxes states choices"]


class Limits(NamedTuple):
    """When the work on a box stops. It always takes one round of policy iteration.

    Attributes:
        enough: it is finished once its bound is this low,
        tolerance: or is this near the mean reward of its policy, or no choice changes.
        most_rounds, seconds: it is left unfinished after so many rounds, or so long.
        plain_rounds: after so many, the values are discounted by `LEAK`. That makes sure that the
            iteration ends, and may add about `LEAK` times the values to the bound.
    """

    enough: float
    tolerance: float
    most_rounds: int
    plain_rounds: int
    seconds: float


class Solved(NamedTuple):
    """Where policy iteration ended, for each box.

    Attributes:
        bound: no policy of the box has a higher mean reward. It is the least of all the rounds.
        chosen: the policy to go on from. It is the best, unless a limit ended the work early.
        means: of each kind of reward, under the last policy that was evaluated. If that has several
            closed classes, they are those of the best.
        visits: to each state in a unit of time, likewise.
        gains: of each answer over that policy's values, rounded up. 0 where not live.
        live: whether some policy of the box can reach each state.
        finished: see `Limits`.
        rounds: how many policies were evaluated.
    """

    bound: Float[np.ndarray, "*boxes"]
    chosen: Bool[np.ndarray, "*boxes states choices"]
    means: Float[np.ndarray, "*boxes kinds"]
    visits: Float[np.ndarray, "*boxes states"]
    gains: Float[np.ndarray, "*boxes states choices answer"]
    live: Bool[np.ndarray, "*boxes states"]
    finished: Bool[np.ndarray, "*boxes"]
    rounds: Int[np.ndarray, "*boxes"]
