// The gradient of a mean reward π·r. Along the move from s to t it is π[s]·(h[t] - h[s]).
//
// h, the relative value, is the reward above the mean that a state collects on its way to one
// chosen state, the anchor. Its rounding error grows with the time that takes, so the time is
// solved for too. State 0 is tried as the anchor, then the most likely state. A chain that is slow
// to reach even that goes the exact way.
//
// The parameter `Gradient` is TwoModeGradient or StoredGradient. It supplies the rows and r, and
// turns the derivatives along the moves into the results of its operation.
#pragma once

#include <memory>

#include "factors.h"
#include "sources.h"

namespace ccrn {
namespace {

// If no state takes more steps than this to reach the anchor, about nine digits of h are left.
constexpr double kLongestTime = 1e6;

// Which of the vectors of `Factors` holds what. Each is indexed by position.
namespace anchored {
constexpr Index kDistribution = 0;    // π
constexpr Index kRelativeValues = 1;  // h
constexpr Index kTimes = 2;           // the mean steps until the chain leaks from the anchor
}  // namespace anchored

// On each lane where the anchor took too long to reach, moves it to the most likely position.
template <class V>
CCRN_INLINE void MoveAnchors(V& anchors, V longest_time, const V* pi, Index states) {
  V most_mass = {};
  for (Index p = 0; p < states; ++p) {
    const Mask<V> better = (pi[p] > most_mass) & (longest_time > kLongestTime);
    anchors = better ? Filled<V>(p) : anchors;
    most_mass = Greater(pi[p], most_mass);
  }
}

// Fills the three vectors of `anchored`, and returns the longest of the times. `anchors` has a
// position for each lane, none before `earliest_anchor`. Those that were too far are then moved.
// `read_row(p, moves)` writes the moves of position p and returns its reward.
//
// The anchor leaks at the rate 1, which ends a visit to the chain. With A as in factors.h, A⁻¹·r is
// the reward until then, A⁻¹·1 is the time, and the anchor's row of A⁻¹ is in proportion to π.
template <class V, Index W, class ReadRow>
CCRN_INLINE V SolveAboutAnchors(V& anchors, Index earliest_anchor, Index states,
                                Factors<V, W>& factors, ReadRow&& read_row) {
  V* pi = factors.Vector(anchored::kDistribution);
  V* h = factors.Vector(anchored::kRelativeValues);
  V* times = factors.Vector(anchored::kTimes);
  Tally<V> unused;
  const auto load = [&](Index p, V* moves, V* carried) CCRN_INLINE_LAMBDA {
    pi[p] = anchors == double(p) ? Filled<V>(1) : V{};
    carried[carry::kLeak] = pi[p] + kRestart;
    carried[carry::kFirstSide] = read_row(p, moves);
    carried[carry::kSecondSide] = Filled<V>(1);
  };
  factors.template Eliminate<kCarried>(load, unused);
  factors.SolveRight(h, times);
  factors.SolveLeft(pi, earliest_anchor);

  V time_from_anchor = {};
  V reward_from_anchor = {};
  V longest_time = {};
  for (Index p = 0; p < states; ++p) {
    time_from_anchor += pi[p];
    longest_time = Greater(times[p], longest_time);
    reward_from_anchor = anchors == double(p) ? h[p] : reward_from_anchor;
  }
  const V per_step = 1.0 / time_from_anchor;
  const V mean_reward = reward_from_anchor * per_step;
  for (Index p = 0; p < states; ++p) {
    pi[p] *= per_step;
    h[p] -= mean_reward * times[p];
  }
  if (Any(longest_time > kLongestTime)) MoveAnchors(anchors, longest_time, pi, states);
  return longest_time;
}

// Writes the results of the chain share.chains[index], the exact way.
template <template <class> class Gradient>
__attribute__((noinline)) void ExactGradient(const Problem& problem, const Share& share,
                                             Index index) {
  const Band& band = problem.band;
  const Index row_length = 2 * band.width + 1;
  // Not std::vector, whose code the linker would share among the instruction sets.
  const std::unique_ptr<double[]> memory(new double[(band.count + 2) * band.states + row_length]);
  double* rewards = memory.get();                          // [S]
  double* pi = rewards + band.states;                      // [S]
  double* slopes = pi + band.states;                       // [K][S]
  double* unused_row = slopes + band.count * band.states;  // [row_length]

  Gradient<double> gradient(problem, Chains<double>(share, index));
  auto read_row = gradient.template ReadRows<RowOrder::kLastDown>();
  for (Index p = 0; p < band.states; ++p) {
    rewards[band.states - 1 - p] = read_row(p, unused_row + band.width);
  }
  ExactSlopes(gradient.Chain(), rewards, pi, slopes);
  const auto mass = [&](Index state) { return pi[state]; };
  const auto slope = [&](Index state, Index k) { return slopes[k * band.states + state]; };
  gradient.StoreResults(mass, slope);
}

// Writes the gradient for each chain of a share. W is the half-width, or kAnyWidth.
template <template <class> class Gradient, class V, Index W, RowOrder Sequence>
void SolveGradient(const Problem& problem, const Share& share) {
  constexpr bool kOrdered = Sequence == RowOrder::kOrdered;
  assert(kOrdered == (problem.order != nullptr));
  const Index states = problem.band.states;
  const Index move_count = problem.band.count;
  const int64_t* offsets = problem.band.offsets;
  const Order* order = problem.order;
  const auto position = [=](Index state) {
    return kOrdered ? order->positions[state] : states - 1 - state;
  };
  // How many positions move k goes on from position p.
  const auto step = [=](Index p, Index k) {
    return kOrdered ? order->steps[p * move_count + k] : -offsets[k];
  };

  Factors<V, W> factors(problem.band, order, share.scratch);
  const V* pi = factors.Vector(anchored::kDistribution);
  const V* h = factors.Vector(anchored::kRelativeValues);
  for (Index first = 0; first < share.count; first += kLanesOf<V>) {
    const Chains<V> chains(share, first);
    Gradient<V> gradient(problem, chains);
    if (problem.table) PrefetchChoices<V>(problem, share, first + kLanesOf<V>);

    // The first try is about state 0. In the second, an anchor may be at any position.
    V anchors = Filled<V>(position(0));
    V longest_time;
    for (const Index earliest_anchor : {position(0), Index{0}}) {
      longest_time = SolveAboutAnchors(anchors, earliest_anchor, states, factors,
                                       gradient.template ReadRows<Sequence>());
      if (!Any(longest_time > kLongestTime)) break;
    }

    const V time_unit = gradient.time_unit();
    const auto mass = [&](Index state) CCRN_INLINE_LAMBDA { return pi[position(state)]; };
    const auto slope = [&](Index state, Index k) CCRN_INLINE_LAMBDA {
      const Index p = position(state);
      return pi[p] * (h[p + step(p, k)] - h[p]) * time_unit;
    };
    gradient.StoreResults(mass, slope);

    for (Index lane = 0; lane < chains.count; ++lane) {
      const bool too_slow = Lane(longest_time, lane) > kLongestTime;
      if (too_slow) ExactGradient<Gradient>(problem, share, first + lane);
    }
  }
}

}  // namespace
}  // namespace ccrn
