// The operations of kernel.h, for the instruction set that CCRN_ISA names.
#include "distribution.h"
#include "gradient.h"
#include "queue/informed.h"
#include "queue/operations.h"
#include "smallest_root.h"

namespace ccrn {
namespace {

// Calls solve(V{}, W) with the number type and the fixed half-width, or 0, that suit a share.
template <Index W = kNarrow, class Solve>
void WithFactors(const Problem& problem, const Share& share, Solve solve) {
  if constexpr (W > 1) {
    if (problem.band.width < W) return WithFactors<W - 1>(problem, share, solve);
  }
  if (!share.packed) return solve(0.0, std::integral_constant<Index, 0>());
  if (problem.band.width > kNarrow) return solve(Pack{}, std::integral_constant<Index, 0>());
  solve(Pack{}, std::integral_constant<Index, W>());
}

template <Solver Packed, Solver Lone>
void Run(const Problem& problem, const Share& share) {
  (share.packed ? Packed : Lone)(problem, share);
}

// Calls solve(a null pointer to the cycles that suit a share).
template <class Solve>
void WithCycles(const Problem& problem, const Share& share, Solve solve) {
  const auto with = [&](auto number) {
    using V = decltype(number);
    if (problem.band.falling) return solve(static_cast<TieredCycles<V, Pack>*>(nullptr));
    solve(static_cast<RisingCycles<V, Pack>*>(nullptr));
  };
  share.packed ? with(Pack{}) : with(0.0);
}

void RunQueueAverages(const Problem& problem, const Share& share) {
  WithCycles(problem, share, [&](auto* kind) {
    SolveQueueAverages<std::remove_pointer_t<decltype(kind)>>(problem, share);
  });
}

void RunQueueGradient(const Problem& problem, const Share& share) {
  WithCycles(problem, share, [&](auto* kind) {
    SolveQueueGradient<std::remove_pointer_t<decltype(kind)>>(problem, share);
  });
}

void RunQueueLevels(const Problem& problem, const Share& share) {
  WithCycles(problem, share, [&](auto* kind) {
    SolveQueueLevels<std::remove_pointer_t<decltype(kind)>>(problem, share);
  });
}

void RunDistribution(const Problem& problem, const Share& share) {
  WithFactors(problem, share, [&](auto number, auto width) {
    SolveDistribution<decltype(number), width>(problem, share);
  });
}

template <template <class> class Gradient>
void RunGradient(const Problem& problem, const Share& share) {
  WithFactors(problem, share, [&](auto number, auto width) {
    if constexpr (width == 0) {
      if (problem.order) return SolveGradient<Gradient, decltype(number), 0, true>(problem, share);
    }
    SolveGradient<Gradient, decltype(number), width, false>(problem, share);
  });
}

double MultiplyAdds(Index rounds) {
  constexpr Index kIndependent = 12;
  Pack sums[kIndependent];
  CCRN_UNROLL for (Index i = 0; i < kIndependent; ++i) sums[i] = Pack{} + double(i + rounds);
  for (Index round = 0; round < rounds; ++round) {
    CCRN_UNROLL for (Index i = 0; i < kIndependent; ++i) sums[i] = sums[i] * 0.5 + 0.25;
  }
  [[maybe_unused]] volatile Pack sink;
  CCRN_UNROLL for (Index i = 0; i < kIndependent; ++i) sink = sums[i];
  return 2.0 * kLanes * kIndependent * rounds;
}

}  // namespace

const Kernel CCRN_ISA = {CCRN_ISA_NAME,
                         kLanes,
                         Run<SolveAverages<Pack>, SolveAverages<double>>,
                         RunGradient<TwoModeGradient>,
                         Run<SolveSmallestRoot<Pack>, SolveSmallestRoot<double>>,
                         RunDistribution,
                         RunGradient<StoredGradient>,
                         RunQueueAverages,
                         RunQueueGradient,
                         RunQueueLevels,
                         SolveInformed,
                         MultiplyAdds};

}  // namespace ccrn
