// The gradient of a mean reward. Along the move from s to t it is π[s]·(h[t] - h[s]).
//
// h is the reward above the mean that a state collects on its way to an anchor. Its rounding error
// grows with the time that takes, so the time is solved for too. State 0 is tried as the anchor,
// then the most likely state. A chain that is slow to reach even that goes the exact way.
#pragma once

#include <memory>

#include "factors.h"
#include "sources.h"

namespace ccrn {
namespace {

constexpr double kLongestTime = 1e6;

// The reward is the two modes' own, weighted by their cotangents.
template <class V>
class TwoModeGradient {
 public:
  CCRN_INLINE TwoModeGradient(const Problem& problem, const Chains<V>& chains)
      : problem_(problem),
        chains_(chains),
        weights_{Scalars(problem.operands[kWeights], chains),
                 Scalars(problem.operands[kWeights + 1], chains)},
        cotangents_{Scalars(problem.operands[kCotangents], chains),
                    Scalars(problem.operands[kCotangents + 1], chains)} {}

  // Not a lambda, since GCC and Clang want the attributes of a mutable one in different places.
  template <bool Ordered>
  struct RowReader {
    TwoModeGradient& owner;
    TwoModeSource<V, Ordered> source;

    CCRN_INLINE V operator()(Index p, V* moves) {
      V rewards[2];
      source.Load(p, moves, rewards);
      owner.validity_ = source.Validity();
      return owner.cotangents_[0] * rewards[0] + owner.cotangents_[1] * rewards[1];
    }
  };

  template <bool Ordered>
  CCRN_INLINE RowReader<Ordered> Rows() {
    return {*this, TwoModeSource<V, Ordered>(problem_, chains_, weights_)};
  }

  V unit() const { return Filled<V>(1); }
  OneChain Chain() const { return {problem_, chains_[0], {weights_[0], weights_[1]}}; }

  template <class Mass, class Slope>
  CCRN_INLINE void Store(Mass mass, Slope slope) const {
    const Band band = problem_.band;
    CCRN_UNROLL for (Index mode = 0; mode < 2; ++mode) {
      const Index first = mode ? problem_.split : 0, end = mode ? band.count : problem_.split;
      const Index reward = band.count + mode;
      const Result of_table = problem_.results[0], of_choices = problem_.results[kChoices + mode];
      BackwardReader<V> choices(problem_.operands[kChoices + mode], chains_);
      BackwardWriter<V> writer(of_choices, chains_);
      V of_weight = {};
      for (Index state = band.states - 1; state >= 0; --state) {
        const Index row = state * 2 * (band.count + 2);
        const double* table = problem_.table + row;
        const V yes = choices[state], rewarded = cotangents_[mode] * mass(state);
        V chosen = {}, declined = {};
        for (Index k = first; k < end; ++k) {
          const V each = slope(state, k);
          chosen += each * table[2 * k], declined += each * table[2 * k + 1];
        }
        of_weight += yes * chosen + (1.0 - yes) * declined;
        if (of_choices.length) {
          const double gain = table[2 * reward] - table[2 * reward + 1];
          writer.Put(state, (weights_[mode] * (chosen - declined) + rewarded * gain) * validity_);
        }
        if (!of_table.length) continue;
        const auto split = [&](Index k, V total) {
          ccrn::Store(of_table, chains_, row + 2 * k, total * yes);
          ccrn::Store(of_table, chains_, row + 2 * k + 1, total * (1.0 - yes));
        };
        for (Index k = first; k < end; ++k) split(k, weights_[mode] * slope(state, k));
        split(reward, rewarded);
      }
      if (const Result& result = problem_.results[kWeights + mode]; result.length) {
        ccrn::Store(result, chains_, 0, of_weight * validity_);
      }
    }
  }

 private:
  const Problem& problem_;
  const Chains<V> chains_;
  const V weights_[2], cotangents_[2];
  V validity_ = {};
};

// The reward is the cotangent of π.
template <class V>
class StoredGradient {
 public:
  StoredGradient(const Problem& problem, const Chains<V>& chains)
      : problem_(problem), chains_(chains), source_(problem, chains) {}

  template <bool Ordered>
  auto Rows() const {
    return [this, rewards = LaneRows<V>(problem_.operands[1], chains_)](Index p, V* moves) {
      source_.Load(p, moves);
      return rewards[problem_.band.states - 1 - p];
    };
  }

  V unit() const { return source_.unit(); }
  OneChain Chain() const { return {problem_, chains_[0], {}}; }

  template <class Mass, class Slope>
  void Store(Mass, Slope slope) const {
    const Band& band = problem_.band;
    for (Index k = 0, at = 0; k < band.count; ++k) {
      for (Index state = 0; state < band.states; ++state) {
        ccrn::Store(problem_.results[0], chains_, at++, slope(state, k));
      }
    }
  }

 private:
  const Problem& problem_;
  const Chains<V> chains_;
  const StoredSource<V> source_;
};

// Leaves π, h and the times in the first three vectors, and returns the longest time. The anchors
// are positions, none before `first`, and move to the most likely ones.
template <class V, Index W, class Rows>
CCRN_INLINE V SolveAbout(V& anchors, Index first, Index states, Factors<V, W>& factors, Rows rows) {
  V *pi = factors.Vector(0), *h = factors.Vector(1), *times = factors.Vector(2);
  Tally<V> unused;
  const auto load = [&](Index p, V* moves, V* carried) CCRN_INLINE_LAMBDA {
    pi[p] = anchors == double(p) ? Filled<V>(1) : V{};
    carried[0] = pi[p] + kRestart, carried[1] = rows(p, moves), carried[2] = Filled<V>(1);
  };
  factors.template Eliminate<kCarried>(load, unused);
  factors.Right(h, times);
  factors.Left(pi, first);

  V total = {}, mean = {}, longest = {}, most = {};
  for (Index p = 0; p < states; ++p) {
    total += pi[p], longest = Greater(times[p], longest);
    mean = anchors == double(p) ? h[p] : mean;
  }
  const V scale = 1.0 / total;
  mean *= scale;
  for (Index p = 0; p < states; ++p) pi[p] *= scale, h[p] -= mean * times[p];
  if (!Any(longest > kLongestTime)) return longest;
  for (Index p = 0; p < states; ++p) {
    anchors = ((pi[p] > most) & (longest > kLongestTime)) ? Filled<V>(p) : anchors;
    most = Greater(pi[p], most);
  }
  return longest;
}

template <template <class> class Gradient>
__attribute__((noinline)) void ExactGradient(const Problem& problem, const Share& share, Index at) {
  const Band& band = problem.band;
  // Not std::vector, whose code the linker would share among the instruction sets.
  const std::unique_ptr<double[]> scratch(
      new double[(band.count + 2) * band.states + 2 * band.width + 1]);
  double *rewards = scratch.get(), *pi = rewards + band.states, *slopes = pi + band.states;
  Gradient<double> gradient(problem, Chains<double>(share, at));
  auto rows = gradient.template Rows<false>();
  for (Index p = 0; p < band.states; ++p)
    rewards[band.states - 1 - p] = rows(p, slopes + band.width);
  ExactSlopes(gradient.Chain(), rewards, pi, slopes);
  gradient.Store([&](Index state) { return pi[state]; },
                 [&](Index state, Index k) { return slopes[k * band.states + state]; });
}

template <template <class> class Gradient, class V, Index W, bool Ordered>
void SolveGradient(const Problem& problem, const Share& share) {
  const Index last = problem.band.states - 1;
  const int64_t* offsets = problem.band.offsets;
  Factors<V, W> factors(problem.band, problem.order, share.scratch);
  const V *pi = factors.Vector(0), *h = factors.Vector(1);
  const Order* order = problem.order;
  const auto place = [=](Index state) { return Ordered ? order->positions[state] : last - state; };
  const auto step = [=, count = problem.band.count](Index p, Index k) {
    return Ordered ? order->steps[p * count + k] : -offsets[k];
  };
  for (Index first = 0; first < share.count; first += kLanesOf<V>) {
    const Chains<V> chains(share, first);
    Gradient<V> gradient(problem, chains);
    if (problem.table) PrefetchChoices<V>(problem, share, first + kLanesOf<V>);
    V anchors = Filled<V>(place(0)), longest;
    for (const Index earliest : {place(0), Index{0}}) {
      longest = SolveAbout(anchors, earliest, last + 1, factors, gradient.template Rows<Ordered>());
      if (!Any(longest > kLongestTime)) break;
    }
    const V unit = gradient.unit();
    gradient.Store([&](Index state) CCRN_INLINE_LAMBDA { return pi[place(state)]; },
                   [&](Index state, Index k) CCRN_INLINE_LAMBDA {
                     const Index p = place(state);
                     return pi[p] * (h[p + step(p, k)] - h[p]) * unit;
                   });
    for (Index lane = 0; lane < chains.count; ++lane) {
      if (Lane(longest, lane) > kLongestTime) ExactGradient<Gradient>(problem, share, first + lane);
    }
  }
}

}  // namespace
}  // namespace ccrn
