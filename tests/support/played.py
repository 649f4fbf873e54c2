"""A user's system solved plainly: its slot is played here, with none of the product's code."""

import copy
import dataclasses
import itertools
import types

import numpy as np
from scipy import optimize
from scipy.sparse import csgraph

import ccrn_jax as ccrn
import dense


class Player:
    """A `now` that takes each outcome from `draw(chances)`."""

    def __init__(self, busy, yes, draw):
        self.busy, self.yes, self.draw = busy, yes, draw
        self.served, self.delivered, self.counts = 0, 0, {}

    def chance(self, p):
        return self.draw([1 - p, p]) == 1

    def pick(self, chances):
        return self.draw(list(chances))

    def choose(self):
        return self.chance(self.yes)

    def serve(self):
        self.served += 1

    def deliver(self):
        self.delivered += 1

    def count(self, name, amount=1):
        self.counts[name] = self.counts.get(name, 0) + amount


class _Undecided(Exception):
    pass


def _outcomes(system, state, busy, yes, script=(), probability=1.0):
    """Each (probability, next state, now) of a slot, by recursion on its first undecided draw."""
    left = list(script)

    def draw(chances):
        if not left:
            raise _Undecided(chances)
        return left.pop(0)

    s, now = types.SimpleNamespace(**copy.deepcopy(state)), Player(busy, yes, draw)
    try:
        system.slot(s, now)
    except _Undecided as undecided:
        for k, p in enumerate(undecided.args[0]):
            if p > 0:
                yield from _outcomes(system, state, busy, yes, (*script, k), probability * p)
    else:
        yield probability, {name: np.array(x, int).tolist() for name, x in vars(s).items()}, now


def entry(system, s):
    return tuple(np.hstack([[], *system.sees(s).values()]).astype(int))


class Dense:
    """The matrices of a system, as [answer, from, to] with the yes first."""

    def __init__(self, system):
        self.states, found = [dict(system.start())], []
        for source, state in enumerate(self.states):
            for busy, answer in itertools.product((True, False), (0, 1)):
                for p, after, now in _outcomes(system, state, busy, yes=1 - answer):
                    if after not in self.states:
                        self.states.append(after)
                    found.append((busy, answer, source, self.states.index(after), p, now))

        size = len(self.states)
        self.moves = np.zeros((3, 2, size, size))  # served, kept and idle
        self.delivered = np.zeros((2, 2, size))  # busy and idle
        self.counts = {name: np.zeros((2, 2, size)) for *_, now in found for name in now.counts}
        for busy, answer, source, target, p, now in found:
            self.moves[1 - now.served if busy else 2, answer, source, target] += p
            self.delivered[1 - busy, answer, source] += p * now.delivered
            for name, amount in now.counts.items():
                self.counts[name][1 - busy, answer, source] += p * amount
        each = [types.SimpleNamespace(**state) for state in self.states]
        self.held = np.array([system.held(s) for s in each], float)
        self.entries = [entry(system, s) for s in each]

    def under(self, a, b):
        """Served, kept and idle, and a function that mixes a reward's two answers."""
        a, b = (np.array([np.asarray(x)[place] for place in self.entries]) for x in (a, b))

        def mixed(yes, values):
            return (yes * values[0].T + (1 - yes) * values[1].T).T

        matrices = [mixed(yes, moves) for yes, moves in zip((a, a, b), self.moves, strict=True)]
        return *matrices, lambda rewards: (mixed(a, rewards[0]), mixed(b, rewards[1]))

    def rates(self, a, b, rho):
        served, kept, idle, mixed = self.under(a, b)
        pi = dense.long_run(rho * (served + kept) + (1 - rho) * idle)
        if_busy, if_idle = mixed(self.delivered)
        return pi @ served.sum(1), pi @ (rho * if_busy + (1 - rho) * if_idle)

    def decoupled(self, a, b, load, samples=60):
        """ρ and μs at the first crossing that a scan finds, or None."""

        def excess(rho):
            return rho * self.rates(a, b, rho)[0] - load

        for left, right in itertools.pairwise(np.linspace(0, 1 - 1e-9, samples)):
            if excess(right) >= 0:
                rho = optimize.brentq(excess, left, right, xtol=1e-15)
                return rho, self.rates(a, b, rho)[1]
        return None

    def _reached_when_busy(self, served, kept, idle):
        """By a search of the chain over (the queue cut at 2, the state)."""
        falls_or_stays = np.eye(3, k=-1) + np.diag([0, 1, 1])
        stays_or_rises = np.diag([0, 1, 1]) + np.diag([0, 1], k=1)
        from_empty = np.outer([1, 0, 0], [1, 1, 0])
        parts = (falls_or_stays, served), (stays_or_rises, kept), (from_empty, idle)
        linked = sum(np.kron(levels, moves.real > 0) for levels, moves in parts)
        reached = csgraph.breadth_first_order(linked, 0, return_predecessors=False)
        return np.unique(reached[reached >= len(idle)] % len(idle))

    def limit(self, a, b):
        """The least rate of a backlog that never ends, from any state in which one can begin."""
        served, kept, idle, _ = self.under(a, b)
        rates = []
        for state in self._reached_when_busy(served, kept, idle):
            order = np.roll(np.arange(len(idle)), -state)
            rates.append(
                dense.long_run((served + kept)[np.ix_(order, order)]) @ served.sum(1)[order]
            )
        return min(rates)

    def coupled(self, a, b, load):
        """ρ, μs, the delay and the means, by Neuts's R. The load must be stable."""
        served, kept, idle, mixed = self.under(a, b)
        eye = np.eye(len(idle))
        unreached = ~np.isin(np.arange(len(idle)), self._reached_when_busy(served, kept, idle))
        served, kept = np.where(unreached[:, None], eye, served), ~unreached[:, None] * kept

        same, up = load * served + (1 - load) * kept, load * kept
        fall, rise = (np.linalg.solve(eye - same, x) for x in ((1 - load) * served, up))
        ends, climbed = fall, rise
        while abs(climbed).max() > 1e-20:
            wait = np.linalg.inv(eye - fall @ rise - rise @ fall)
            fall, rise = wait @ fall @ fall, wait @ rise @ rise
            ends, climbed = ends + climbed @ fall, climbed @ rise

        stay = np.linalg.inv(eye - same - up @ ends)
        above = np.linalg.inv(eye - up @ stay)
        to_busy = load * idle @ stay @ above
        cycle = idle @ ((1 - load) * eye + load * ends)
        slots = 1 + to_busy.sum(1)
        when_idle = dense.long_run(np.where(abs(cycle) > 1e-14, cycle, 0) / slots[:, None]) / slots
        when_busy = when_idle @ to_busy

        def mean(rewards):
            if_busy, if_idle = mixed(rewards)
            return when_busy @ if_busy + when_idle @ if_idle

        pi = when_idle + when_busy
        scalars = [name for name, value in self.states[0].items() if np.ndim(value) == 0]
        means = {name: pi @ [state[name] for state in self.states] for name in scalars}
        means |= {name: mean(rewards) for name, rewards in self.counts.items()}
        delay = (when_busy @ above.sum(1) + pi @ self.held) / load
        return when_busy.sum(), mean(self.delivered), delay, means


def monte_carlo(system, a, b, load, slots, seed=0):
    """The script that a user would write. Returns each slot's (busy, delivered, packets)."""
    uniforms = iter(np.random.default_rng(seed).random(12 * slots).tolist())

    def draw(chances):
        left = next(uniforms)
        for k, p in enumerate(chances):
            left -= p
            if left < 0:
                return k
        return k

    s, queue, record = types.SimpleNamespace(**system.start()), 0, []
    for _ in range(slots):
        packets = queue + system.held(s)
        now = Player(queue > 0, (a if queue else b)[(*system.sees(s).values(),)], draw)
        system.slot(s, now)
        queue += (next(uniforms) < load) - now.served
        record.append((now.busy, now.delivered, packets))
    return np.array(record, float)


@dataclasses.dataclass(frozen=True)
class Random(ccrn.System):
    """A few states with random rules. Few moves make it reducible, and `period` makes it turn."""

    seed: int
    size: int = 4
    ways: int = 2  # the most states that a slot can lead to
    period: int = 1
    seen: int | None = None  # how many classes of state the policy can tell apart
    busy_deliveries: bool = True

    def start(self):
        return {"x": self.seed % self.size, "turn": 0}

    def sees(self, s):
        return {"x": s.x % (self.seen or self.size)}

    def held(self, s):
        return s.x % 3

    def slot(self, s, now):
        rng = np.random.default_rng([self.seed, s.x, s.turn, now.busy])
        if rng.random() < 0.7 and now.choose():
            rng = np.random.default_rng(rng.integers(1 << 30))
        service, delivery = rng.choice([0.05, 0.3, 0.5, 0.9, 1.0]), rng.choice([0, 0.4, 1])
        targets = rng.integers(self.size, size=(2, rng.integers(1, self.ways + 1)))
        if rng.random() < (0.5 if now.busy else 0.2):
            targets[:] = s.x
        chances = rng.dirichlet(np.full(targets.shape[1], 3))
        if now.busy and now.chance(service):
            now.serve()
        if (self.busy_deliveries or not now.busy) and now.chance(delivery):
            now.deliver()
            now.count("sent", s.x - 0.5)
        s.x = targets[now.served, now.pick(chances)]
        s.turn = (s.turn + 1) % self.period


@dataclasses.dataclass(frozen=True)
class Paper(ccrn.System):
    """The paper's slot, as a user would write it."""

    M: int = 3
    N: int = 3
    delta: float = 0.5

    def start(self):
        return {"battery": 0, "relay": 0}

    def held(self, s):
        return s.relay

    def slot(self, s, now):
        s.battery += now.chance(self.delta)
        if now.busy:
            if now.chance(0.3):
                now.serve()
            elif s.relay < self.N and now.chance(0.4) and now.choose():
                s.relay += 1
                now.serve()
        elif s.battery > 0:
            s.battery -= 1
            if s.relay == 0 or now.choose():
                if now.chance(0.8):
                    now.deliver()
            elif now.chance(0.8):
                s.relay -= 1
        s.battery = min(s.battery, self.M)


@dataclasses.dataclass(frozen=True)
class Links(ccrn.System):
    """An idle slot may gamble: it delivers more, but may leave a backlog a poor link."""

    good: float = 0.6
    poor: float = 0.2
    risk: float = 0.01

    def start(self):
        return {"is_poor": 0}

    def held(self, s):
        return 0

    def slot(self, s, now):
        if now.busy:
            if now.chance(self.poor if s.is_poor else self.good):
                now.serve()
        else:
            gambles = now.choose()
            s.is_poor = gambles and now.chance(self.risk)
            if now.chance(0.9 if gambles else 0.5):
                now.deliver()


def random_system(seed, largest=7):
    rng = np.random.default_rng(seed)
    return Random(
        seed,
        size=int(rng.integers(1, largest + 1)),
        ways=int(rng.integers(1, 4)),
        period=int(rng.choice([1, 1, 2, 3])),
        seen=rng.choice([None, None, 1, 2]),
        busy_deliveries=bool(rng.integers(2)),
    )


def random_policies(seed, system, count):
    """a and b, from policies with no 0 or 1 to policies with nothing else."""
    rng = np.random.default_rng(seed)
    a_and_b = rng.random((2, count, *system.shape))
    share_pure = np.linspace(0, 1, count).reshape(-1, *[1] * len(system.shape))
    return np.where(rng.random(a_and_b.shape) < share_pure, a_and_b.round(), a_and_b)
