// Every state restarts from state 0 at a tiny rate ε, which gives a periodic or reducible chain its
// long-run distribution with no branch. These tests prove, chain by chain, that ε was tiny enough.
//
// The pivots multiply to the sum over j of ε^j·z[j], where z[j] is the weight of the spanning
// forests with j trees. With c closed classes the first term is the c-th, and the restart's error
// in π is the share of the others. Z is that sum over ε. docs/kernel.md has more.
#pragma once

#include "exact.h"
#include "functions.h"

namespace ccrn {
namespace {

// A forest this heavy outweighs all with more trees 1e30 times, if no state's moves add up past 1.
constexpr double kLogHeavy = -150 * 2.302585092994046;
constexpr double kHigherRestart = 1e-100, kLogRestartRatio = 100 * 2.302585092994046;

// What an elimination notes of its pivots.
template <class V>
class Tally {
 public:
  CCRN_INLINE void Note(V pivot, V chance_to_leak) { z_ *= pivot, restarts_ += chance_to_leak; }

  // State 0 can only restart.
  CCRN_INLINE void NoteLast(V pivot) { z_ *= pivot * (1 / kRestart); }

  CCRN_INLINE V LogZ() const { return z_.Logarithm(); }

  // Unless the first term is heavy, or every state reaches state 0 long before it restarts.
  CCRN_INLINE Mask<V> Doubtful() const {
    return (z_.RoughLogarithm() < kLogHeavy) & (restarts_ > 1e-30);
  }

 private:
  Product<V> z_;
  V restarts_ = {};
};

// Whether Z, which has risen by this much with the higher restart, still has only its first term.
inline bool FirstTermLeads(const OneChain& chain, double rise_of_log_z) {
  const double terms = (rise_of_log_z - kLog2) / kLogRestartRatio;
  return terms <= 1 || terms <= ClosedClasses(chain);
}

}  // namespace
}  // namespace ccrn
