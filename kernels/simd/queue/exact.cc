// The operations on a queue, in numbers that cannot overflow or underflow.
#include <memory>

#include "../exact_factors.h"
#include "levels.h"
#include "rising_slopes.h"
#include "tier_slopes.h"

namespace ccrn {
namespace {

template <class Real, template <class, class> class Kind>
class ExactQueue {
  using Number = Extended<Real>;
  using Vector = std::vector<Number>;
  using Forward = Kind<Number, Number>;

 public:
  explicit ExactQueue(const OneChain& chain)
      : chain_(chain),
        band_(chain.problem.band),
        memory_(new Number[2 * CycleScratch(band_, Layout(band_, 1))]),
        arena_(memory_.get()),
        cycles_(chain.problem, arena_) {
    cycles_.Solve(chain.Operand(kLoad, 0), Choice(),
                  [&](Index s) { return chain.Operand(kCosts, s); });
  }

  void StoreAverages() const {
    const Vector mass = Factorise(-1).Distribution();
    Number means[3];
    for (Index s = 0; s < band_.states; ++s) {
      const auto [busy, reward, held] = cycles_.TotalsFrom(s);
      means[0] += mass[s] * busy, means[1] += mass[s] * reward, means[2] += mass[s] * held;
    }
    for (Index k = 0; k < 3; ++k) Put()(k, 0, means[k]);
  }

  void StoreLevels() {
    const Vector mass = Factorise(-1).Distribution();
    Levels<Forward>(cycles_, arena_)
        .Store([&](Index s) { return mass[s]; }, chain_.problem.results[kTail].length, Put());
  }

  void StoreGradient() {
    Number weights[3];
    for (Index k = 0; k < 3; ++k) weights[k] = chain_.Operand(kCotangents + k, 0);
    Vector rewards(band_.states);
    for (Index s = 0; s < band_.states; ++s) {
      const auto [busy, reward, held] = cycles_.TotalsFrom(s);
      rewards[s] = weights[0] * busy + weights[1] * reward + weights[2] * held;
    }
    const Vector mass = Factorise(-1).Distribution();
    const auto lighter = [](Number a, Number b) { return a.Value() < b.Value(); };
    const auto factors =
        Factorise(std::max_element(mass.begin(), mass.end(), lighter) - mass.begin());
    const Vector gains = factors.Gains(rewards);
    const auto of_ends = factors.Slopes(rewards);

    typename Forward::Slopes slopes(cycles_, arena_);
    slopes.Solve([&](Index s, Number* ends) {
      for (Index t = Lowest(s); t < band_.states; ++t) ends[t] = of_ends[s][t];
      return typename Forward::Totals{mass[s] * (weights[0] - gains[s]), mass[s] * weights[1],
                                      mass[s] * weights[2]};
    });
    slopes.Store(chain_.problem, Choice(), Put());
  }

 private:
  Index Lowest(Index s) const { return std::max<Index>(s - cycles_.layout.reach, 0); }

  auto Choice() const {
    return [this](Index mode, Index s) { return Number(chain_.Operand(kChoices + mode, s)); };
  }

  auto Put() const {
    return [this](Index k, Index column, Number value) {
      const Result& result = chain_.problem.results[k];
      result.data[chain_.index * result.length + column] = value.Value();
    };
  }

  // With runs of one, a phase's place is its number.
  ExactFactors<Real> Factorise(Index anchor) const {
    BandMatrix<Number> moves(band_.states, cycles_.layout.reach, band_.states);
    Vector slots(band_.states);
    for (Index s = 0; s < band_.states; ++s) {
      cycles_.AddEnds(s, moves[s]);
      slots[s] = 1.0 + cycles_.TotalsFrom(s).busy;
    }
    return {std::move(moves), std::move(slots), anchor};
  }

  const OneChain& chain_;
  const Band band_;
  const std::unique_ptr<Number[]> memory_;
  Arena arena_;
  Forward cycles_;
};

template <class Real, class Store>
void WithQueue(const OneChain& chain, Store store) {
  if (chain.problem.band.falling) return store(ExactQueue<Real, TieredCycles>(chain));
  store(ExactQueue<Real, RisingCycles>(chain));
}

}  // namespace

void ExactQueueAverages(const OneChain& chain) {
  WithQueue<double>(chain, [](auto&& queue) { queue.StoreAverages(); });
}

void ExactQueueLevels(const OneChain& chain) {
  WithQueue<double>(chain, [](auto&& queue) { queue.StoreLevels(); });
}

void ExactQueueGradient(const OneChain& chain) {
  WithQueue<long double>(chain, [](auto&& queue) { queue.StoreGradient(); });
}

}  // namespace ccrn
