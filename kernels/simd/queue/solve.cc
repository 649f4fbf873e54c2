// The solvers of queues, for the instruction set that has CCRN_LANES lanes.
#include "operations.h"

namespace ccrn {
namespace {

// Calls solve(TypeTag<the class that solves the cycles of a share's queues>). That depends on the
// number type, and on whether the phase can fall while the queue is busy.
template <class Solve>
void WithCycles(const Problem& problem, const Share& share, Solve solve) {
  const auto with_number = [&](auto number) {
    using V = typename decltype(number)::Type;
    if (problem.band.falling) return solve(TypeTag<TieredCycles<V, Pack>>());
    solve(TypeTag<RisingCycles<V, Pack>>());
  };
  if (share.packed) return with_number(TypeTag<Pack>());
  with_number(TypeTag<double>());
}

void RunGradient(const Problem& problem, const Share& share, bool rough) {
  WithCycles(problem, share, [&](auto cycles) {
    SolveQueueGradient<typename decltype(cycles)::Type>(problem, share, rough);
  });
}

}  // namespace

template <Index Lanes>
void QueueSolvers<Lanes>::Averages(const Problem& problem, const Share& share) {
  WithCycles(problem, share, [&](auto cycles) {
    SolveQueueAverages<typename decltype(cycles)::Type>(problem, share);
  });
}

template <Index Lanes>
void QueueSolvers<Lanes>::Gradient(const Problem& problem, const Share& share) {
  RunGradient(problem, share, /*rough=*/false);
}

template <Index Lanes>
void QueueSolvers<Lanes>::RoughGradient(const Problem& problem, const Share& share) {
  RunGradient(problem, share, /*rough=*/true);
}

template <Index Lanes>
void QueueSolvers<Lanes>::Levels(const Problem& problem, const Share& share) {
  WithCycles(problem, share, [&](auto cycles) {
    SolveQueueLevels<typename decltype(cycles)::Type>(problem, share);
  });
}

template struct QueueSolvers<kLanes>;

}  // namespace ccrn
