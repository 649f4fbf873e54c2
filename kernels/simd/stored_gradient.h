// The gradient of the distribution π of stored chains, in their diagonals.
#pragma once

#include "operands.h"
#include "sources.h"

namespace ccrn {
namespace {

// Gives gradient.h the rows of the chains on the lanes, and stores its answer. What is
// differentiated is π·cotangent, so the cotangent is the reward of each state.
template <class V>
class StoredGradient {
 public:
  StoredGradient(const Problem& problem, const Chains<V>& chains)
      : problem_(problem), chains_(chains), source_(problem, chains) {}

  // A function that writes the moves of position p and returns its reward.
  template <RowOrder Sequence>
  auto ReadRows() const {
    assert(Sequence == RowOrder::kLastDown);  // only a table has an Order
    const LaneRows<V> rewards(DistributionGradientOperands(problem_).cotangent, chains_);
    return [this, rewards](Index p, V* moves) {
      source_.Load(p, moves);
      return rewards[problem_.band.states - 1 - p];
    };
  }

  // What each rate was multiplied by.
  V time_unit() const { return source_.time_unit(); }

  // The chain, where V is a double.
  OneChain Chain() const { return {problem_, chains_[0], /*weights=*/{}}; }

  // Writes the gradient, [K][S]. `slope(state, k)` is the derivative along the rate of move k.
  template <class Mass, class Slope>
  void StoreResults(Mass /*mass*/, Slope slope) const {
    const Result& in_diagonals = DistributionGradientResults(problem_).in_diagonals;
    const Band& band = problem_.band;
    for (Index k = 0; k < band.count; ++k) {
      for (Index state = 0; state < band.states; ++state) {
        Store(in_diagonals, chains_, k * band.states + state, slope(state, k));
      }
    }
  }

 private:
  const Problem& problem_;
  const Chains<V> chains_;
  const StoredSource<V> source_;
};

}  // namespace
}  // namespace ccrn
