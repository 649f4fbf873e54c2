"""The compiled steps lower for CUDA. That shows nothing about how they run there."""

import functools

import jax
import numpy as np
import pytest

import ccrn_jax as ccrn
import stand_in
from ccrn_jax.search.gradient import ascent
from ccrn_jax.search.grid import on_card


class Lowered(BaseException):
    """Any ordinary error would only drop the card."""


@pytest.mark.parametrize("model", ["decoupled", "coupled"])
@pytest.mark.parametrize(
    ("module", "name", "static", "method"),
    [(on_card, "step", 3, ccrn.Grid(2)), (ascent, "advance", 2, ccrn.Gradient())],
    ids=["grid", "gradient"],
)
def test_the_step_that_a_search_runs_lowers_for_cuda(
    monkeypatch, module, name, static, method, model
):
    step = getattr(module, name)

    def export(*arguments):
        leaves, tree = jax.tree.flatten(arguments[static:])
        bound = functools.partial(step, *arguments[:static])
        flat = jax.jit(lambda *leaves: jax.tree.leaves(bound(*tree.unflatten(leaves))))
        raise Lowered(
            jax.export.export(flat, platforms=["cuda"])(*map(np.asarray, leaves)).mlir_module()
        )

    monkeypatch.setattr(module, name, export)
    with stand_in.chosen(stand_in.StandIn()), pytest.raises(Lowered) as caught:
        ccrn.optimize(ccrn.Network(2, 2), [0.1, 0.2], method, model)
    program = caught.value.args[0]
    assert "stablehlo.while" in program
    assert "xf64>" in program
    assert "complex" not in program  # in which the exact method keeps its numbers
    for foreign in ("callback", "ccrn_call", "infeed", "outfeed", "lapack"):
        assert f"@{foreign}" not in program
        assert f"_{foreign}" not in program
