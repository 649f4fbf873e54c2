"""A slot that has been edited keeps only the bounds that its table supports.

Tables are cached by network, so each test has probabilities that no other test uses.
"""

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ccrn_jax as ccrn
from ccrn_jax.analysis.paper_slot.premise import obeys_energy_identity, obeys_rho_range
from ccrn_jax.model import slot
from ccrn_jax.model.table import combined
from samples import assert_close


@pytest.fixture
def edit(monkeypatch):
    papers_slot = slot.papers_slot

    def install(change):
        monkeypatch.setattr(slot, "papers_slot", lambda net: change(papers_slot(net), net))

    return install


def test_the_bound_next_to_a_full_channel_counts_what_the_table_delivers(edit):
    """With no queue at all, μs = (1 - λp/f_pd)·δ·(the chance that a packet arrives)."""
    edit(lambda table, net: table._replace(delivered=10 * table.delivered))
    best = ccrn.optimize(ccrn.Network(0, 0, f_sd=0.0901, delta=0.9), 0.3 * (1 - 2e-8))
    assert_close(best.mu_s * 1e8, 2 * 0.9 * 0.901, 1e-6)
    assert_close(best.bound * 1e8, 2 * 0.9 * 0.901, 1e-6)  # no policy leaves more idle slots
    assert best.bound >= best.mu_s


def test_the_bound_covers_a_rho_that_the_parameters_rule_out(edit):
    """The direct link is 0.6 in the table, so μs = (1 - λp/0.6)·δ·f_sd."""
    edit(
        lambda table, net: table._replace(
            served={step: 2 * p for step, p in table.served.items()},
            kept={step: 4 / 7 * p for step, p in table.kept.items()},
            least_service=2 * table.least_service,
        )
    )
    net = ccrn.Network(0, 0, f_sd=0.6301)
    assert not obeys_rho_range(net)
    assert ccrn.optimize(net, 0.15).bound >= 0.75 * 0.5 * 0.6301


def test_moves_that_are_right_only_one_variable_at_a_time(edit):
    """At one length of the relay, quanta and packets tend to arrive together."""

    def correlated(table, net):
        i, j, a, _ = slot.lattice(net)
        shift = 0.01 * a * (i < net.M) * (j == 1)
        change = {(+1, +1): shift, (0, 0): shift, (+1, 0): -shift, (0, +1): -shift}
        return table._replace(served=combined(table.served, change))

    assert obeys_energy_identity(ccrn.Network(2, 3, f_sd=0.6401))
    edit(correlated)
    assert not obeys_energy_identity(ccrn.Network(2, 3, f_sd=0.6402))


def test_capped_idle_slots_are_refused(edit):
    edit(lambda table, net: table._replace(most_idle=0.5))
    with pytest.raises(ValueError, match="most_idle"):
        ccrn.optimize(ccrn.Network(1, 1, f_sd=0.6501), 0.1)


@given(st.integers(0, 3), st.integers(0, 3), st.lists(st.floats(0, 1), min_size=8, max_size=8))
def test_the_slots_as_they_are_keep_their_premises(M, N, probabilities):
    assert obeys_energy_identity(ccrn.Network(M, N, *probabilities[:4]))
    assert obeys_rho_range(ccrn.Network(M, N, *probabilities))
