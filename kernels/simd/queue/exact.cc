// The operations of operations.h for one chain, in numbers that cannot overflow or underflow.
//
// The passes over the cycles are the same, since the way out of a set of phases can be one busy
// period too unlikely for a double. The idle chain goes to ../exact_factors.h, which has no
// restart.
#include <cassert>
#include <memory>

#include "../exact_factors.h"
#include "levels.h"
#include "operands.h"
#include "rising_adjoints.h"
#include "tier_adjoints.h"

namespace ccrn {
namespace {

// Reads the operands and writes the results of one chain.
template <class Number>
class OneQueue {
 public:
  explicit OneQueue(const OneChain& chain) : inputs_(chain.problem), index_(chain.index) {}

  Number Read(const Rows& operand, Index column) const { return Row(operand, index_)[column]; }

  Number Load() const { return Read(inputs_.load, 0); }
  Number BusyChoice(Index s) const { return Read(inputs_.busy_choices, s); }
  Number IdleChoice(Index s) const { return Read(inputs_.idle_choices, s); }
  Number Cost(Index s) const { return Read(inputs_.costs, s); }
  Number Bypassed(Index s) const { return Read(inputs_.bypassed, s); }

  void Put(const Result& result, Index column, Number value) const {
    assert(0 <= column && column < result.length);
    RowOfResult(result, index_)[column] = value.Value();
  }

 private:
  const QueueInputs inputs_;
  const Index index_;
};

// Solves the cycles of a chain when it is made. Real is the type of a mantissa, and Pass is
// RisingCycles or TieredCycles. A run is one number here, so the place of a phase is its number.
template <class Real, template <class, class> class Pass>
class ExactQueue {
  using Number = Extended<Real>;
  using Vector = std::vector<Number>;
  using Totals = CycleTotals<Number>;
  using ForwardPass = Pass<Number, Number>;

 public:
  explicit ExactQueue(const OneChain& chain)
      : problem_(chain.problem),
        queue_(chain),
        phases_(problem_.band.states),
        memory_size_(kPasses * CycleScratch(problem_.band, Layout(problem_.band, 1))),
        memory_(new Number[memory_size_]),
        arena_(memory_.get(), memory_size_ * sizeof(Number)),
        cycles_(problem_, arena_) {
    cycles_.Solve(queue_);
  }

  void StoreAverages() const {
    const Vector shares = IdleShares();
    Totals means;
    for (Index s = 0; s < phases_; ++s) {
      const Totals totals = cycles_.TotalsFrom(s);
      means.busy += shares[s] * totals.busy;
      means.reward += shares[s] * totals.reward;
      means.held += shares[s] * totals.held;
    }
    const QueueAveragesResults results(problem_);
    queue_.Put(results.busy_share, 0, means.busy);
    queue_.Put(results.mean_reward, 0, means.reward);
    queue_.Put(results.mean_held, 0, means.held);
  }

  void StoreLevels() {
    const Vector shares = IdleShares();
    Levels<ForwardPass> levels(cycles_, arena_);
    levels.Store([&](Index s) { return shares[s]; }, QueueLevelsResults(problem_), queue_);
  }

  void StoreGradient() {
    const QueueCotangents cotangents(problem_);
    Totals weights;
    weights.busy = queue_.Read(cotangents.busy_share, 0);
    weights.reward = queue_.Read(cotangents.mean_reward, 0);
    weights.held = queue_.Read(cotangents.mean_held, 0);
    Vector rewards(phases_);
    for (Index s = 0; s < phases_; ++s) {
      const Totals totals = cycles_.TotalsFrom(s);
      rewards[s] =
          weights.busy * totals.busy + weights.reward * totals.reward + weights.held * totals.held;
    }

    const Vector shares = IdleShares();
    const auto smaller = [](Number a, Number b) { return a.Value() < b.Value(); };
    const Index most_likely =
        std::max_element(shares.begin(), shares.end(), smaller) - shares.begin();
    const ExactFactors<Real> factors = FactoriseIdleChain(most_likely);
    const Vector means = factors.Gains(rewards);   // the long-run reward per slot, from each phase
    const auto d_moves = factors.Slopes(rewards);  // the derivative in each move of the idle chain

    typename ForwardPass::ReversePass adjoints(cycles_, arena_);
    adjoints.Solve([&](Index s, Number* d_ends) {
      const Index lowest = std::max<Index>(s - cycles_.layout.reach, 0);
      for (Index t = lowest; t < phases_; ++t) d_ends[t] = d_moves[s][t];
      // A busy slot also lengthens the cycle, which costs the mean.
      return Totals{shares[s] * (weights.busy - means[s]), shares[s] * weights.reward,
                    shares[s] * weights.held};
    });
    adjoints.Store(QueueGradientResults(problem_), queue_);
  }

 private:
  static constexpr Index kPasses = 2;  // forward and in reverse
  static constexpr Index kNoAnchor = -1;

  // Returns the long-run share of all slots that are idle in each phase.
  Vector IdleShares() const { return FactoriseIdleChain(kNoAnchor).Distribution(); }

  // Returns the factors of the chain of the phases in which cycles begin, where each step lasts as
  // long as its cycle.
  ExactFactors<Real> FactoriseIdleChain(Index anchor) const {
    BandMatrix<Number> moves(phases_, cycles_.layout.reach, phases_);
    Vector slots(phases_);
    for (Index s = 0; s < phases_; ++s) {
      cycles_.AddCycleEnds(s, moves[s]);
      slots[s] = 1.0 + cycles_.TotalsFrom(s).busy;
    }
    return {std::move(moves), std::move(slots), anchor};
  }

  const Problem& problem_;
  const OneQueue<Number> queue_;
  const Index phases_;
  const Index memory_size_;
  const std::unique_ptr<Number[]> memory_;
  Arena arena_;
  ForwardPass cycles_;
};

// Calls store(the ExactQueue that suits a chain).
template <class Real, class Store>
void WithQueue(const OneChain& chain, Store store) {
  if (chain.problem.band.falling) {
    store(ExactQueue<Real, TieredCycles>(chain));
  } else {
    store(ExactQueue<Real, RisingCycles>(chain));
  }
}

}  // namespace

void ExactQueueAverages(const OneChain& chain) {
  WithQueue<double>(chain, [](auto&& queue) { queue.StoreAverages(); });
}

void ExactQueueLevels(const OneChain& chain) {
  WithQueue<double>(chain, [](auto&& queue) { queue.StoreLevels(); });
}

// A gradient subtracts, so it takes the longer mantissa.
void ExactQueueGradient(const OneChain& chain) {
  WithQueue<long double>(chain, [](auto&& queue) { queue.StoreGradient(); });
}

}  // namespace ccrn
