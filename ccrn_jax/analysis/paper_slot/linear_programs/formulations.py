"""The paper's programs P1*, P2* and P3, and the program for two finite queues, each at one ρ.

ρ = λp / μp is the share of busy slots, and `program.py` explains the variables π, x and y. A
quantum of energy arrives with probability δ in each slot. The links f_pd and f_sd are the chances
that a packet of the primary or of the secondary user arrives, and c = (1 - f_pd)·f_ps is the chance
that a primary packet is only overheard. Equations have the numbers that the paper prints.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ccrn_jax.analysis.paper_slot.linear_programs.program import Program, row
from ccrn_jax.model.chains import slot_chain
from ccrn_jax.model.network import Network
from ccrn_jax.model.parameters import overheard
from ccrn_jax.model.tabulated import states

# The answers to a slot's choice, and the rewards, as `slot_chain` lays them out.
_YES = 0
_NO = 1
_EXTRA_SERVICE = -2
_DELIVERED = -1


def program_at(net: Network, rho: float) -> Program:
    """The program that serves this network at this ρ."""
    if net.N == math.inf:
        return p1_star(net, rho)
    if net.M < math.inf:
        return occupation_program(net, rho)
    # Algorithm 3 asks whether λB = δ·ρ is below μB = (1 - ρ)·(1 - δ), from equations 32 and 33.
    battery_empties = net.delta < 1 - rho
    return p2_star(net, rho) if battery_empties else p3(net, rho)


def p1_star(net: Network, rho: float) -> Program:
    """P1* (equation 29), for dominant system 1: N = inf, and the state is the battery's level.

    With an unbounded battery too, there is a single state.
    """
    size = states(net)
    c = overheard(net)
    if net.M == math.inf:
        idle_with_energy = np.array([min(net.delta, 1 - rho)])  # as in equation 34
    else:
        has_energy = np.append(net.delta, np.ones(size - 1))  # if empty, it needs a new quantum
        idle_with_energy = has_energy * (1 - rho)
    delivers = net.f_sd * idle_with_energy  # a packet, its own or a relayed one

    # Equation 23: the flow up from each level equals the flow down from the next.
    cuts = _cuts(size)
    rises = rho * net.delta
    falls = (1 - rho) * (1 - net.delta)
    on_pi = rises * cuts.below - falls * cuts.above
    no_terms = sparse.csr_array(on_pi.shape)

    arrivals = row(size, x=rho * c)  # λsp, equation 20
    service = row(size, pi=delivers, y=-delivers)  # μsp, equation 21
    return Program(
        mu_s=row(size, y=delivers),  # the right side of equation 19
        admitted=row(size, x=c),  # the second term of equation 18
        balance=sparse.hstack([on_pi, no_terms, no_terms], "csr"),
        relay_drift=arrivals - service,  # equations 22 and 28, with equality allowed
    )


def p2_star(net: Network, rho: float) -> Program:
    """P2* (equation 43), for dominant system 2 when energy is scarce: every quantum is spent."""
    return _dominant_system_2(net, rho, sends=net.delta)


def p3(net: Network, rho: float) -> Program:
    """P3 (equation 44), for dominant system 2 when energy piles up: every idle slot is used."""
    return _dominant_system_2(net, rho, sends=1 - rho)


def _dominant_system_2(net: Network, rho: float, sends: float) -> Program:
    """The program for M = inf, whose state is the relay queue's length.

    `sends` is the share of the slots in which the secondary user transmits.
    """
    size = states(net)
    c = overheard(net)
    delivers = net.f_sd * sends  # a packet, its own or a relayed one

    # Equations 35 to 37, in the form of 42: delivers·(π[j + 1] - y[j + 1]) = ρ·c·x[j].
    cuts = _cuts(size)
    falls = delivers * cuts.above
    rises = rho * c * cuts.below
    flows = sparse.hstack([falls, -rises, -falls])

    length = np.arange(size)
    empty = np.where(length == 0, 1.0, 0.0)
    full = np.where(length == net.N, 1.0, 0.0)
    full_admits_nothing = row(size, x=full)  # x[N] = 0
    empty_relays_nothing = row(size, pi=empty, y=-empty)  # y[0] = π[0]
    ends = sparse.csr_array([full_admits_nothing, empty_relays_nothing])

    return Program(
        mu_s=row(size, y=delivers),  # the right side of equation 34
        admitted=row(size, x=c),  # the second term of equation 31
        balance=sparse.vstack([flows, ends], "csr"),
        relay_drift=row(size),
    )


def occupation_program(net: Network, rho: float) -> Program:
    """The program for finite M and N, which the paper does not have.

    It is the global balance of the battery and the relay queue, under the moves of equations 5 to
    10. A busy slot admits with weight x and refuses with π - x. An idle one sends the secondary
    user's own packet with weight y, and relays with π - y.
    """
    size = states(net)
    chain = slot_chain(net)  # its table is (states, moves and then rewards, answer)

    def net_inflow(moves: slice, answer: int) -> sparse.csr_array:
        """The matrix from the weight of each state to the flow into each, less the flow out."""
        probabilities = chain.table[:, moves, answer].T
        offsets = np.array(chain.offsets[moves])
        inflow = sparse.dia_array((probabilities, -offsets), (size, size))
        outflow = sparse.diags_array(probabilities.sum(axis=0))
        return (inflow - outflow).tocsr()

    busy_moves = slice(chain.first_mode_moves)
    idle_moves = slice(chain.first_mode_moves, len(chain.offsets))
    admit = rho * net_inflow(busy_moves, _YES)
    refuse = rho * net_inflow(busy_moves, _NO)
    send_own = (1 - rho) * net_inflow(idle_moves, _YES)
    relay = (1 - rho) * net_inflow(idle_moves, _NO)
    balance = sparse.hstack([refuse + relay, admit - refuse, send_own - relay], "csr")

    admitted = np.asarray(chain.table[:, _EXTRA_SERVICE, _YES])
    own_if_chosen = np.asarray(chain.table[:, _DELIVERED, _YES])
    own_anyway = np.asarray(chain.table[:, _DELIVERED, _NO])  # where there is nothing to relay
    return Program(
        mu_s=(1 - rho) * row(size, pi=own_anyway, y=own_if_chosen - own_anyway),
        admitted=row(size, x=admitted),
        balance=balance[1:],  # the first state's equation follows from the others
        relay_drift=row(size),
    )


class _Cuts(NamedTuple):
    """Matrices with a row for each two neighbouring states, which pick the lower or the upper."""

    below: sparse.csr_array
    above: sparse.csr_array


def _cuts(size: int) -> _Cuts:
    """The cuts of a birth-death chain with so many states."""
    eye = sparse.eye_array(size, format="csr")
    return _Cuts(below=eye[: size - 1], above=eye[1:])
