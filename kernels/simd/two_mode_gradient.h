// The gradient of the mean rewards of two-mode chains, in their table, choices and weights.
#pragma once

#include "operands.h"
#include "sources.h"

namespace ccrn {
namespace {

// Gives gradient.h the rows of the chains on the lanes, and applies the chain rule to its answer.
// The reward of a state is the sum over the modes of cotangent·(the mode's reward).
template <class V>
class TwoModeGradient {
 public:
  CCRN_INLINE TwoModeGradient(const Problem& problem, const Chains<V>& chains)
      : TwoModeGradient(problem, chains, AveragesGradientOperands(problem)) {}

  // Writes the moves of position p and returns its reward, for p = 0, 1, ... in turn. It is not a
  // lambda, since GCC and Clang want the attributes of a mutable one in different places.
  template <RowOrder Sequence>
  struct RowReader {
    TwoModeGradient& owner;
    TwoModeSource<V, Sequence> source;

    CCRN_INLINE V operator()(Index p, V* moves) {
      V rewards[kModes];
      source.Load(p, moves, rewards);
      owner.validity_ = source.Validity();
      return owner.cotangents_[0] * rewards[0] + owner.cotangents_[1] * rewards[1];
    }
  };

  template <RowOrder Sequence>
  CCRN_INLINE RowReader<Sequence> ReadRows() {
    return {*this, TwoModeSource<V, Sequence>(problem_, chains_, weights_)};
  }

  // The rows are not scaled.
  V time_unit() const { return Filled<V>(1); }

  // The chain, where V is a double.
  OneChain Chain() const { return {problem_, chains_[0], {weights_[0], weights_[1]}}; }

  // Writes the results that are wanted, once the rows have been read. `mass(state)` is π, and
  // `slope(state, k)` is the derivative of the mean reward along the rate of move k.
  //
  // That rate is weight·(yes·chosen + (1 - yes)·declined), and a reward is the same without the
  // weight. Each result below is the derivative of those in one of their symbols.
  template <class Mass, class Slope>
  CCRN_INLINE void StoreResults(Mass mass, Slope slope) const {
    const AveragesGradientOperands operands(problem_);
    const AveragesGradientResults results(problem_);
    const Band band = problem_.band;
    CCRN_UNROLL for (Index mode = 0; mode < kModes; ++mode) {
      const Index first_move = mode == 0 ? 0 : problem_.split;
      const Index end_move = mode == 0 ? problem_.split : band.count;
      // Copies, which the compiler need not read again after each store.
      const Result in_table = results.in_table;
      const Result in_choices = results.in_choices[mode];
      BackwardReader<V> choices(operands.choices[mode], chains_);
      BackwardWriter<V> in_choices_writer(in_choices, chains_);
      V along_weight = {};
      for (Index state = band.states - 1; state >= 0; --state) {
        const TableRow table(problem_.table, band.count, state);
        const V yes = choices[state];
        const V along_reward = cotangents_[mode] * mass(state);

        // The sum over the mode's moves of slope·chance, for each outcome of the choice.
        V if_chosen = {};
        V if_declined = {};
        for (Index k = first_move; k < end_move; ++k) {
          const V along_move = slope(state, k);
          const Outcomes chance = table.Move(k);
          if_chosen += along_move * chance.chosen;
          if_declined += along_move * chance.declined;
        }
        along_weight += yes * if_chosen + (1.0 - yes) * if_declined;

        if (IsWanted(in_choices)) {
          const Outcomes reward = table.Reward(mode);
          const double gain = reward.chosen - reward.declined;
          const V along_choice = weights_[mode] * (if_chosen - if_declined) + along_reward * gain;
          in_choices_writer.Put(state, along_choice * validity_);
        }

        if (!IsWanted(in_table)) continue;
        // Shares the derivative along an entry's expected value between its two outcomes.
        const auto store_entry = [&](Index entry, V along_expected) {
          const Index column = TableOffset(band.count, state, entry);
          Store(in_table, chains_, column, along_expected * yes);
          Store(in_table, chains_, column + 1, along_expected * (1.0 - yes));
        };
        for (Index k = first_move; k < end_move; ++k) {
          store_entry(k, weights_[mode] * slope(state, k));
        }
        store_entry(band.count + mode, along_reward);
      }
      const Result& in_weight = results.in_weights[mode];
      if (IsWanted(in_weight)) Store(in_weight, chains_, 0, along_weight * validity_);
    }
  }

 private:
  CCRN_INLINE TwoModeGradient(const Problem& problem, const Chains<V>& chains,
                              const AveragesGradientOperands& operands)
      : problem_(problem),
        chains_(chains),
        weights_{Scalars(operands.weights[0], chains), Scalars(operands.weights[1], chains)},
        cotangents_{Scalars(operands.cotangents[0], chains),
                    Scalars(operands.cotangents[1], chains)} {}

  const Problem& problem_;
  const Chains<V> chains_;
  const V weights_[kModes];
  const V cotangents_[kModes];
  V validity_ = {};  // of the rows that were read: NaN if a choice was no probability, or else 1
};

}  // namespace
}  // namespace ccrn
