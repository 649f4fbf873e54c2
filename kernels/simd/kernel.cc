// The solvers of kernel.h, for the instruction set that CCRN_ISA names.
//
// A solver is a template, on its number type and often on more. The functions here pick, at run
// time, the instance that suits a problem and a share.
#include "decisions/task.h"
#include "distribution.h"
#include "gradient.h"
#include "smallest_root.h"
#include "stored_gradient.h"
#include "two_mode_gradient.h"

namespace ccrn {
namespace {

// An argument that only passes a half-width to a generic lambda.
template <Index W>
using WidthTag = std::integral_constant<Index, W>;

// For a solver that has one instance for packs and one for a lone chain.
template <Solver Packed, Solver Lone>
void RunPackedOrLone(const Problem& problem, const Share& share) {
  const Solver solver = share.packed ? Packed : Lone;
  solver(problem, share);
}

// Calls solve(TypeTag<V>, WidthTag<W>) for the `Factors<V, W>` that suit a share. It counts down
// from W to the band's half-width. Only packs have instances for a fixed one.
template <Index W = kNarrow, class Solve>
void WithFactors(const Problem& problem, const Share& share, Solve solve) {
  if constexpr (W > 1) {
    if (problem.band.width < W) return WithFactors<W - 1>(problem, share, solve);
  }
  if (!share.packed) return solve(TypeTag<double>(), WidthTag<kAnyWidth>());
  if (problem.band.width > kNarrow) return solve(TypeTag<Pack>(), WidthTag<kAnyWidth>());
  solve(TypeTag<Pack>(), WidthTag<W>());
}

void RunDistribution(const Problem& problem, const Share& share) {
  WithFactors(problem, share, [&](auto number, auto width) {
    SolveDistribution<typename decltype(number)::Type, width>(problem, share);
  });
}

template <template <class> class Gradient>
void RunGradient(const Problem& problem, const Share& share) {
  WithFactors(problem, share, [&](auto number, auto width) {
    using V = typename decltype(number)::Type;
    if constexpr (width == kAnyWidth) {
      if (problem.order) {
        return SolveGradient<Gradient, V, kAnyWidth, RowOrder::kOrdered>(problem, share);
      }
    }
    SolveGradient<Gradient, V, width, RowOrder::kLastDown>(problem, share);
  });
}

// Keeps the multipliers busy, and returns the number of floating-point operations that it did.
double MultiplyAdds(Index rounds) {
  constexpr Index kIndependent = 12;  // enough sums that none waits for its own last result
  Pack sums[kIndependent];
  CCRN_UNROLL for (Index i = 0; i < kIndependent; ++i) sums[i] = Pack{} + double(i + rounds);
  for (Index round = 0; round < rounds; ++round) {
    CCRN_UNROLL for (Index i = 0; i < kIndependent; ++i) sums[i] = sums[i] * 0.5 + 0.25;
  }
  [[maybe_unused]] volatile Pack sink;  // so that the compiler cannot drop the work
  CCRN_UNROLL for (Index i = 0; i < kIndependent; ++i) sink = sums[i];
  return 2.0 * kLanes * kIndependent * rounds;
}

constexpr Kernel MakeKernel() {
  Kernel kernel{};
  kernel.name = CCRN_ISA_NAME;
  kernel.lanes = kLanes;
  kernel.averages = RunPackedOrLone<SolveAverages<Pack>, SolveAverages<double>>;
  kernel.averages_gradient = RunGradient<TwoModeGradient>;
  kernel.smallest_root = RunPackedOrLone<SolveSmallestRoot<Pack>, SolveSmallestRoot<double>>;
  kernel.distribution = RunDistribution;
  kernel.distribution_gradient = RunGradient<StoredGradient>;
  kernel.queue_averages = QueueSolvers<kLanes>::Averages;
  kernel.queue_averages_gradient = QueueSolvers<kLanes>::Gradient;
  kernel.queue_averages_rough_gradient = QueueSolvers<kLanes>::RoughGradient;
  kernel.queue_levels = QueueSolvers<kLanes>::Levels;
  kernel.decisions = SolveDecisions<kLanes>;
  kernel.multiply_adds = MultiplyAdds;
  return kernel;
}

}  // namespace

// A constant, so that loading the library runs no instruction that the processor may lack.
constexpr Kernel CCRN_ISA = MakeKernel();

}  // namespace ccrn
