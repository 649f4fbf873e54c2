"""A result that remembers the question that it answers, so that it can be saved or tabulated.

The question is no field of the result, since the fields are public and are its leaves as a pytree.
"""

from __future__ import annotations

import dataclasses
import sys
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self, cast

import jax
import numpy as np
from jaxtyping import Float

from ccrn_jax.analysis import cases
from ccrn_jax.analysis.base_result import Result
from ccrn_jax.analysis.cases import Case
from ccrn_jax.analysis.snapshots import is_cheap, snapshot
from ccrn_jax.model.given import Net
from ccrn_jax.model.policy import Policy, unchecked, written_out
from ccrn_jax.model.tabulated import Tabulated
from ccrn_kernels.execution import threads
from ccrn_kernels.execution.arrays import EitherArray, in_jax

# Pickles of the second release look for `Question` under this name.
sys.modules["ccrn_jax.analysis.result"] = sys.modules[__name__]

# The relative difference allowed between two solves of one question, which may be on two back ends.
_ROUNDING = 1e-12

_State = dict[str, object]


class Question(NamedTuple):
    """The arguments of an analysis, once they are checked."""

    network: Tabulated
    policy: Policy
    given: dict[str, Float[EitherArray, "*batch"]]  # `lambda_p` or `rho`, by name
    settings: dict[str, object]  # the others


class Borrowed(NamedTuple):
    """Marks a question that still holds arrays of the caller's, who may have refilled them."""

    solve: Callable[[Question], "Answer"]  # the analysis that was asked
    given: bool  # whether `lambda_p` or `rho` is among those arrays


class Answer(Result):
    """The result of an analysis: a frozen dataclass, with its question beside its fields.

    The question holds copies of the caller's arrays. Those that are too large to copy for nothing
    are borrowed until the question is first needed, and are then copied and checked.
    """

    __slots__ = ("_borrowed", "_question")
    _question: Question
    _borrowed: Borrowed | None
    _ARRAYS: ClassVar[tuple[str, ...]] = ()  # the fields that have more axes than the batch

    @property
    def network(self) -> Net:
        """The network or the system that was asked about."""
        return cast(Net, self._question.network._as_given())

    @property
    def policy(self) -> Policy:
        """The policy that was asked about."""
        return self._own_question().policy

    def _first_field(self) -> EitherArray:
        """The value of the dataclass's first field, which has just the shape of the batch."""
        return next(iter(vars(self).values()))

    def _to(
        self,
        network: Tabulated,
        policy: Policy,
        given: dict[str, Float[EitherArray, "*batch"]],
        **settings: object,
    ) -> Self:
        """Attaches a copy of this question, and returns itself."""
        return self._keep(Question(network, snapshot(policy), snapshot(given), settings))

    def _to_batch(
        self,
        question: Question,
        solve: Callable[[Question], "Answer"],
        work_each: Callable[[Tabulated], int],
    ) -> Self:
        """Attaches the question, with its arrays copied only if that is cheap, and returns itself.

        Args:
            question: with the caller's arrays.
            solve: gives this answer again from the question, unless that has changed.
            work_each: gives the multiply-adds that one entry of the batch took, at least.
        """
        system, policy, given, settings = question

        def work() -> int:
            return work_each(system) * self._first_field().size

        copies_policy = is_cheap([policy.a, policy.b], work)
        copies_given = is_cheap(given.values(), work)
        if copies_policy:
            policy = unchecked(snapshot(policy.a), snapshot(policy.b))
        if copies_given:
            given = {name: snapshot(values) for name, values in given.items()}
        kept = Question(system, policy, given, settings)
        if copies_policy and copies_given:
            return self._keep(kept)
        return self._keep(
            kept, Borrowed(threads.with_current_device(solve), given=not copies_given)
        )

    def _keep(self, question: Question, borrowed: Borrowed | None = None) -> Self:
        """Attaches this question uncopied, unless the fields are JAX arrays. Returns itself."""
        if not in_jax(self._first_field()):  # a tracer must not be kept
            object.__setattr__(self, "_question", question)
            object.__setattr__(self, "_borrowed", borrowed)
        return self

    def _own_question(self) -> Question:
        """Its question, in arrays that are its own.

        Raises:
            ValueError: if it had borrowed arrays, and what they hold gives another answer.
        """
        borrowed = getattr(self, "_borrowed", None)
        if borrowed is None:
            return self._question
        question = self._question._replace(
            policy=snapshot(self._question.policy), given=snapshot(self._question.given)
        )
        if not self._answers(question, borrowed.solve):
            (given,) = question.given
            raise ValueError(
                f"the arrays of the policy or of {given} have changed since this "
                f"{type(self).__name__} was computed, or its own have, so they do not belong "
                "together. A batch this large is not copied: pass copies of arrays that you will "
                "refill, or save the result first."
            )
        self._keep(question)
        return question

    def _answers(self, question: Question, solve: Callable[[Question], "Answer"]) -> bool:
        """Whether solving the question again gives the numbers that this result holds."""
        try:
            again = solve(question)
        except (ValueError, ArithmeticError):  # the question that it answered raised neither
            return False
        pairs = zip(jax.tree.leaves(self), jax.tree.leaves(again), strict=True)
        return all(np.allclose(*pair, rtol=_ROUNDING, atol=0, equal_nan=True) for pair in pairs)

    def _shown_cases(self) -> list[Case]:
        """Printing solves nothing, so it leaves out a `lambda_p` or `rho` that is borrowed."""
        borrowed = getattr(self, "_borrowed", None)
        if borrowed is None:
            return self._cases()
        return [self._case(self._question._replace(given={}) if borrowed.given else self._question)]

    def _cases(self) -> list[Case]:
        """The one `Case` from which its tables, plots and files are made."""
        if not hasattr(self, "_question"):
            raise ValueError(
                f"this {type(self).__name__} does not know its network and policy: it was built by "
                "hand, by JAX, or by an older version. Use one as an analysis returns it."
            )
        question = self._own_question()
        policy = written_out(question.network, question.policy)
        return [self._case(question._replace(policy=policy))]

    def _case(self, question: Question) -> Case:
        """Its fields and the given loads as columns of a `Case`, with `_ARRAYS` kept apart."""
        names = [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        fields = cases.present({name: getattr(self, name) for name in names})
        arrays = {name: fields.pop(name) for name in self._ARRAYS}
        means = {name: fields.pop(name) for name in cases.NAMED_MEANS if name in fields}
        shape = np.shape(self._first_field())
        columns = {name: np.broadcast_to(x, shape) for name, x in question.given.items()} | fields
        settings = dict(question.settings)
        lambda_s = np.asarray(settings.get("lambda_s"))
        if lambda_s.ndim:  # a simulation of several, which are then a column
            columns["lambda_s"] = np.broadcast_to(lambda_s, shape)
            del settings["lambda_s"]
        return Case(question.network, settings, {}, columns, question.policy, arrays, means)

    def __getstate__(self) -> object:
        """Its fields and any question. A pickle or a copy never holds a borrowed one."""
        if not hasattr(self, "_question"):
            return vars(self)
        return vars(self), {"_question": self._own_question()}

    def __setstate__(self, state: _State | tuple[_State, _State | None]) -> None:
        """From its fields alone, or from those and its question."""
        fields, question = state if isinstance(state, tuple) else (state, None)
        for name, value in (fields | (question or {})).items():
            object.__setattr__(self, name, value)
