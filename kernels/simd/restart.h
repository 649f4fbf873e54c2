// Every state restarts from state 0 at a tiny rate ε, which gives a periodic or reducible chain its
// long-run distribution π with no branch. These tests prove, chain by chain, that ε was tiny
// enough.
//
// The pivots of the elimination multiply to the sum over j of ε^j·z[j], where z[j] is the weight of
// the spanning forests with j trees. With c closed classes the first term is the c-th, and the
// restart's error in π is the share of the others. Z is that sum over ε. A chain is "doubtful"
// until a test has put that share below 1e-30. docs/kernel.md has more.
#pragma once

#include "exact.h"
#include "functions.h"

namespace ccrn {
namespace {

constexpr double kLog10 = 2.302585092994046;

// A forest this heavy outweighs all with more trees 1e30 times, if no state's moves add up past 1.
constexpr double kLogHeavy = -150 * kLog10;

// The ε of a second elimination, which tests a doubtful chain.
constexpr double kHigherRestart = 1e-100;
constexpr double kLogRestartRatio = 100 * kLog10;  // log(kHigherRestart / kRestart)

// What an elimination notes of its pivots: their product, and the chances to restart.
template <class V>
class Tally {
 public:
  // Notes a state other than the last. `chance_to_leak` is its leak over its pivot: the chance that
  // it restarts before it moves to a state that is still there.
  CCRN_INLINE void Note(V pivot, V chance_to_leak) {
    z_ *= pivot;
    restart_chances_ += chance_to_leak;
  }

  // Notes the last state, which can only restart. Its pivot has the ε that Z leaves out.
  CCRN_INLINE void NoteLast(V pivot) { z_ *= pivot * (1 / kRestart); }

  CCRN_INLINE V LogZ() const { return z_.Logarithm(); }

  // The lanes that fail both quick tests: that the first term is heavy, and that every state
  // reaches the last long before it restarts.
  CCRN_INLINE Mask<V> Doubtful() const {
    return (z_.RoughLogarithm() < kLogHeavy) & (restart_chances_ > kNegligibleChance);
  }

 private:
  static constexpr double kNegligibleChance = 1e-30;

  Product<V> z_;
  V restart_chances_ = {};
};

// Whether the first term is nearly all of Z, given how far log Z rises from kRestart to
// kHigherRestart.
//
// The j-th term grows by the j-th power of their ratio. So if Z grows by at most twice the c-th
// power, the later terms were negligible at kRestart. As c ≥ 1, it is counted only when needed.
inline bool FirstTermLeads(const OneChain& chain, double rise_of_log_z) {
  const double power = (rise_of_log_z - kLog2) / kLogRestartRatio;
  return power <= 1 || power <= ClosedClasses(chain);
}

}  // namespace
}  // namespace ccrn
