// The two mean rewards π·r of two-mode chains. Neither the band nor π is ever formed.
//
// Every state leaks at the rate ε of restart.h, and carries its two rewards r as right-hand sides.
// Once all other states are eliminated, the last one's leak has grown from ε just as a reward of 1
// a step would have. So each mean is ε·(the reward that it carries) / (its leak).
#pragma once

#include "operands.h"
#include "sources.h"
#include "wide.h"

namespace ccrn {
namespace {

// The answer for the chains on the lanes.
template <class V>
struct Averages {
  V rewards[kModes];
  V log_z;  // see restart.h; it may be left at 0 if it was not asked for
};

// Solves chains that share a table, with the elimination that suits their band.
template <class V>
class Averager {
 public:
  // `scratch` holds `WindowScratch` values.
  Averager(const Problem& problem, void* scratch, bool with_log_z)
      : problem_(problem), scratch_(scratch), with_log_z_(with_log_z), method_(ChooseMethod()) {}

  // The averages in the long run from state 0, where the modes have these weights, [2]. The rewards
  // are NaN for a chain with a choice that is no probability.
  CCRN_INLINE Averages<V> Solve(const Chains<V>& chains, const V* weights) {
    if (!problem_.order) return SolveFromStateZero(chains, weights);
    // An Order restarts from another state. A chain that is not doubted has one closed class, and
    // so the same answer from any.
    const Attempt ordered = AttemptWide<RowOrder::kOrdered>(chains, weights, kRestart);
    if (!Any(ordered.doubtful)) return ordered.averages;
    const Averages<V>& quick = ordered.averages;
    const Averages<V> sure = SolveFromStateZero(chains, weights);
    return {{ordered.doubtful ? sure.rewards[0] : quick.rewards[0],
             ordered.doubtful ? sure.rewards[1] : quick.rewards[1]},
            ordered.doubtful ? sure.log_z : quick.log_z};
  }

 private:
  // What one elimination gives.
  struct Attempt {
    Averages<V> averages;
    Mask<V> doubtful;       // whether the restart may have mattered
    Mask<V> deterministic;  // whether every choice was 0 or 1
  };

  // One of the `Attempt...` functions, which eliminate with a given rate of restart.
  using Method = Attempt (Averager::*)(const Chains<V>& chains, const V* weights, double restart);

  // As `Solve`, without the Order.
  CCRN_INLINE Averages<V> SolveFromStateZero(const Chains<V>& chains, const V* weights) {
    Attempt attempt = (this->*method_)(chains, weights, kRestart);
    if (Any(attempt.doubtful)) SettleDoubts(chains, weights, attempt);
    return attempt.averages;
  }

  // The quickest elimination that ends at state 0. The narrow ones take only packs.
  Method ChooseMethod() const {
    const Band& band = problem_.band;
    if constexpr (kLanesOf < V >> 1) {
      const Index mirrored_width = band.width - 1;
      if (mirrored_width <= kNarrow && WalksOnLattice(problem_)) {
        return NarrowMethod<kNarrow, RowOrder::kLattice>(mirrored_width);
      }
      if (band.width <= kNarrow && band.width < band.states) {
        return NarrowMethod<kNarrow, RowOrder::kLastDown>(band.width);
      }
    }
    return &Averager::AttemptWide<RowOrder::kLastDown>;
  }

  // The narrow elimination that was compiled for a half-width. It counts down to that from W.
  template <Index W, RowOrder Sequence>
  static Method NarrowMethod([[maybe_unused]] Index width) {
    constexpr Index kLeastWidth = Sequence == RowOrder::kLattice ? kShortestLevel : 1;
    if constexpr (W > kLeastWidth) {
      if (width < W) return NarrowMethod<W - 1, Sequence>(width);
    }
    assert(width == W);
    return &Averager::AttemptNarrow<W, Sequence>;
  }

  // Eliminates in registers, by narrow.h or lattice.h.
  template <Index W, RowOrder Sequence>
  Attempt AttemptNarrow(const Chains<V>& chains, const V* weights, double restart) {
    ChoiceWindow<V> choices(problem_, nullptr, chains);
    TwoModeSource<V, Sequence> source(problem_, choices, weights);
    Tally<V> tally;
    V last_carried[kCarried];
    if constexpr (Sequence == RowOrder::kLattice) {
      LatticeElimination<W, decltype(source)> elimination(source, problem_.band.states, restart,
                                                          tally);
      elimination.Run(last_carried);
    } else {
      EliminateNarrow<W>(source, problem_.band.states, restart, tally, last_carried);
    }
    return Conclude(choices, restart, tally, last_carried);
  }

  // Eliminates in the scratch memory, by wide.h.
  template <RowOrder Sequence>
  Attempt AttemptWide(const Chains<V>& chains, const V* weights, double restart) {
    const Order* order = Sequence == RowOrder::kOrdered ? problem_.order : nullptr;
    ChoiceWindow<V> choices(problem_, order, chains);
    TwoModeSource<V, Sequence> source(problem_, choices, weights);
    Tally<V> tally;
    WideBand<V> band(problem_.band, order, WindowRows(problem_.band), scratch_);
    const auto load = [&](Index p, V* moves, V* carried) CCRN_INLINE_LAMBDA {
      carried[carry::kLeak] = Filled<V>(restart);
      source.Load(p, moves, carried + carry::kFirstSide);
    };
    band.template Eliminate<kCarried>(load, tally);
    return Conclude(choices, restart, tally, band.At(problem_.band.states - 1).carried);
  }

  // Reads the answer off what the last state carries, [kCarried].
  CCRN_INLINE Attempt Conclude(const ChoiceWindow<V>& choices, double restart, Tally<V>& tally,
                               const V* last_carried) const {
    const V per_step = choices.Validity() * restart / last_carried[carry::kLeak];
    tally.NoteLast(last_carried[carry::kLeak]);
    // A NaN comes from the input, so no other method would mend it.
    const auto is_number = per_step == per_step;
    const Mask<V> doubtful = tally.Doubtful() & is_number;
    const bool needs_log_z = with_log_z_ || restart != kRestart || Any(doubtful);
    const V log_z = needs_log_z ? tally.LogZ() : V{};
    const V first_reward = last_carried[carry::kFirstSide] * per_step;
    const V second_reward = last_carried[carry::kSecondSide] * per_step;
    return {{{first_reward, second_reward}, log_z}, doubtful, choices.Deterministic()};
  }

  // Puts the doubtful chains of an attempt to the slower tests of restart.h. Those that fail them
  // all have their averages replaced by exact ones.
  __attribute__((noinline)) void SettleDoubts(const Chains<V>& chains, const V* weights,
                                              Attempt& attempt) {
    // Where every choice is 0 or 1, no forest is lighter than the lightest move of each state.
    const V least_weight = Greater(Lesser(weights[0], weights[1]), Filled<V>(1e-300));
    const V log_lightest = LogLightestMoves() + double(problem_.band.states) * Log(least_weight);
    const Mask<V> all_heavy = attempt.deterministic & (log_lightest > kLogHeavy);
    const Mask<V> doubtful = attempt.doubtful & (all_heavy == 0);
    if (!Any(doubtful)) return;

    Averages<V>& averages = attempt.averages;
    const Attempt higher = (this->*method_)(chains, weights, kHigherRestart);
    const V rise_of_log_z = higher.averages.log_z - averages.log_z;
    for (Index lane = 0; lane < chains.count; ++lane) {
      const OneChain chain{
          problem_, chains[lane], {Lane(weights[0], lane), Lane(weights[1], lane)}};
      if (!Lane(doubtful, lane) || FirstTermLeads(chain, Lane(rise_of_log_z, lane))) continue;
      const ChainAverages exact = ExactAverages(chain);
      SetLane(averages.rewards[0], lane, exact.rewards[0]);
      SetLane(averages.rewards[1], lane, exact.rewards[1]);
      SetLane(averages.log_z, lane, exact.log_z);
    }
  }

  // The sum over the states of log(the least positive chance of a move in the table, or 1).
  double LogLightestMoves() {
    if (log_lightest_moves_ <= 0) return log_lightest_moves_;
    Product<double> product;
    for (Index state = 0; state < problem_.band.states; ++state) {
      const TableRow table(problem_, state);
      double lightest = 1;
      for (Index k = 0; k < problem_.band.count; ++k) {
        const Outcomes chance = table.Move(k);
        if (chance.chosen > 0) lightest = Lesser(chance.chosen, lightest);
        if (chance.declined > 0) lightest = Lesser(chance.declined, lightest);
      }
      product *= lightest;
    }
    log_lightest_moves_ = product.Logarithm();
    return log_lightest_moves_;
  }

  const Problem& problem_;
  void* const scratch_;
  const bool with_log_z_;
  const Method method_;
  double log_lightest_moves_ = kNaN;  // until it is first needed
};

// Writes the two mean rewards of each chain of a share, and log Z if that is wanted.
template <class V>
void SolveAverages(const Problem& problem, const Share& share) {
  const AveragesOperands operands(problem);
  const AveragesResults results(problem);
  Averager<V> averager(problem, share.scratch, /*with_log_z=*/IsWanted(results.log_z));
  for (Index first = 0; first < share.count; first += kLanesOf<V>) {
    const Chains<V> chains(share, first);
    const V weights[kModes] = {Scalars(operands.weights[0], chains),
                               Scalars(operands.weights[1], chains)};
    PrefetchChoices<V>(problem, share, first + kLanesOf<V>);
    const Averages<V> averages = averager.Solve(chains, weights);
    Store(results.rewards[0], chains, 0, averages.rewards[0]);
    Store(results.rewards[1], chains, 0, averages.rewards[1]);
    if (IsWanted(results.log_z)) Store(results.log_z, chains, 0, averages.log_z);
  }
}

}  // namespace
}  // namespace ccrn
