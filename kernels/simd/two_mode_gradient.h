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
  class RowReader {
   public:
    CCRN_INLINE explicit RowReader(TwoModeGradient& owner)
        : owner_(owner),
          choices_(owner.problem_, Sequence == RowOrder::kOrdered ? owner.problem_.order : nullptr,
                   owner.chains_),
          source_(owner.problem_, choices_, owner.weights_) {}

    RowReader(const RowReader&) = delete;  // its source refers to its choices

    CCRN_INLINE V operator()(Index p, V* moves) {
      V rewards[kModes];
      source_.Load(p, moves, rewards);
      if (p + 1 == owner_.problem_.band.states) owner_.validity_ = choices_.Validity();
      return owner_.cotangents_[0] * rewards[0] + owner_.cotangents_[1] * rewards[1];
    }

   private:
    TwoModeGradient& owner_;
    ChoiceWindow<V> choices_;
    TwoModeSource<V, Sequence> source_;
  };

  template <RowOrder Sequence>
  CCRN_INLINE RowReader<Sequence> ReadRows() {
    return RowReader<Sequence>(*this);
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
    const AveragesGradientResults results(problem_);
    for (Index mode = 0; mode < kModes; ++mode) {
      if (IsWanted(results.in_choices[mode]))
        InChoices(mode, mass, slope, results.in_choices[mode]);
      if (IsWanted(results.in_weights[mode])) InWeight(mode, slope, results.in_weights[mode]);
      if (IsWanted(results.in_table)) InTable(mode, mass, slope, results.in_table);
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

  CCRN_INLINE Index FirstMove(Index mode) const { return mode == 0 ? 0 : problem_.split; }
  CCRN_INLINE Index EndMove(Index mode) const {
    return mode == 0 ? problem_.split : problem_.band.count;
  }

  template <class Mass, class Slope>
  CCRN_INLINE void InChoices(Index mode, Mass mass, Slope slope, const Result& result) const {
    // Copies, which the compiler need not read again after each store.
    const double* const values = problem_.table;
    const Index count = problem_.band.count;
    const Index first_move = FirstMove(mode);
    const Index end_move = EndMove(mode);
    const V weight = weights_[mode] * validity_;
    const V cotangent = cotangents_[mode] * validity_;

    BackwardWriter<V> writer(result, chains_);
    for (Index state = problem_.band.states - 1; state >= 0; --state) {
      const TableRow table(values, count, state);
      V along_moves = {};
      for (Index k = first_move; k < end_move; ++k) {
        along_moves += slope(state, k) * table.Move(k).GainOfChoosing();
      }
      const V along_reward = mass(state) * table.Reward(mode).GainOfChoosing();
      writer.Put(state, weight * along_moves + cotangent * along_reward);
    }
  }

  template <class Slope>
  CCRN_INLINE void InWeight(Index mode, Slope slope, const Result& result) const {
    const LaneRows<V> choices(AveragesGradientOperands(problem_).choices[mode], chains_);
    V along_weight = {};
    for (Index state = 0; state < problem_.band.states; ++state) {
      const TableRow table(problem_, state);
      const V yes = choices[state];
      for (Index k = FirstMove(mode); k < EndMove(mode); ++k) {
        along_weight += slope(state, k) * table.Move(k).Expected(yes);
      }
    }
    Store(result, chains_, 0, along_weight * validity_);
  }

  template <class Mass, class Slope>
  CCRN_INLINE void InTable(Index mode, Mass mass, Slope slope, const Result& result) const {
    const LaneRows<V> choices(AveragesGradientOperands(problem_).choices[mode], chains_);
    for (Index state = 0; state < problem_.band.states; ++state) {
      const V yes = choices[state];
      for (Index k = FirstMove(mode); k < EndMove(mode); ++k) {
        StoreEntry(result, state, k, yes, weights_[mode] * slope(state, k));
      }
      StoreEntry(result, state, problem_.band.count + mode, yes, cotangents_[mode] * mass(state));
    }
  }

  // Shares the derivative along an entry's expected value between its two outcomes.
  __attribute__((noinline)) void StoreEntry(const Result& in_table, Index state, Index entry, V yes,
                                            V along_expected) const {
    const Index column = TableOffset(problem_.band.count, state, entry);
    Store(in_table, chains_, column, along_expected * yes);
    Store(in_table, chains_, column + 1, along_expected * (1.0 - yes));
  }

  const Problem& problem_;
  const Chains<V> chains_;
  const V weights_[kModes];
  const V cotangents_[kModes];
  V validity_ = {};  // of the rows that were read: NaN if a choice was no probability, or else 1
};

}  // namespace
}  // namespace ccrn
