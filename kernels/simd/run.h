// Runs a call: finds its operation, checks it, plans the work and spreads that over threads.
#pragma once

#include <algorithm>
#include <cstdlib>
#include <memory>
#include <new>
#include <string_view>
#include <vector>

#include "call.h"
#include "checks.h"
#include "kernel.h"
#include "order.h"
#include "parallel.h"
#include "queue/layout.h"
#include "signatures.h"

namespace ccrn {
namespace {

constexpr Index kValueBytes = sizeof(double);

// For an elimination of a band, which takes `Scratch` values a chain. A pack of chains pays for all
// of its lanes, and is worth it only while what it works on stays in cache.
template <Index (*Scratch)(const Band&)>
Plan PlanBand(const Problem& problem, Index chains, Index lanes) {
  constexpr Index kCacheBytes = 1 << 20;
  constexpr Index kScratchBytes = 128 << 20;
  const Band& band = problem.band;
  const bool fits_cache = lanes * kValueBytes * band.width * band.width <= kCacheBytes;
  const bool fits_memory = lanes * kValueBytes * Scratch(band) <= kScratchBytes;
  const bool fills_lanes = 2 * chains >= lanes;
  const bool packed = fits_memory && (band.width <= kNarrow || (fills_lanes && fits_cache));
  const Index columns = band.width + kCarried;
  return {packed, Scratch(band), band.states * columns * columns};
}

// For a queue. A gradient takes two passes over the cycles, and all but the plain averages need the
// share of slots that is idle in each phase.
template <Index Passes, bool WithShares>
Plan PlanQueue(const Problem& problem, Index chains, Index lanes) {
  constexpr Index kCacheBytes = 8 << 20;
  const Band& band = problem.band;
  const bool fills_lanes = 2 * chains > lanes;
  const bool packed =
      fills_lanes && Passes * lanes * kValueBytes * Layout(band, 1).Volume() <= kCacheBytes;
  const Layout layout(band, packed ? 1 : lanes);
  const Index scratch = Passes * CycleScratch(band, layout) + IdleScratch(band, layout, WithShares);
  return {packed, scratch, band.states * band.states * band.width};
}

struct Operation {
  std::string_view name;
  const Signature& signature;
  Solver Kernel::* solver;
  Plan (*plan)(const Problem&, Index chains, Index lanes);
};

constexpr Operation kOperations[] = {
    {"averages", signatures::kAverages, &Kernel::averages, PlanBand<WindowScratch>},
    {"averages_gradient", signatures::kAveragesGradient, &Kernel::averages_gradient,
     PlanBand<FactorScratch>},
    {"smallest_root", signatures::kSmallestRoot, &Kernel::smallest_root, PlanBand<WindowScratch>},
    {"distribution", signatures::kDistribution, &Kernel::distribution, PlanBand<FactorScratch>},
    {"distribution_gradient", signatures::kDistributionGradient, &Kernel::distribution_gradient,
     PlanBand<FactorScratch>},
    {"queue_averages", signatures::kQueueAverages, &Kernel::queue_averages, PlanQueue<1, false>},
    {"queue_averages_gradient", signatures::kQueueGradient, &Kernel::queue_averages_gradient,
     PlanQueue<2, true>},
    {"queue_averages_rough_gradient", signatures::kQueueGradient,
     &Kernel::queue_averages_rough_gradient, PlanQueue<2, true>},
    {"queue_levels", signatures::kQueueLevels, &Kernel::queue_levels, PlanQueue<1, true>},
};

constexpr bool EveryOperationFitsAProblem() {
  for (const Operation& operation : kOperations) {
    if (operation.signature.operands.count > kMostOperands) return false;
    if (operation.signature.results.count > kMostResults) return false;
  }
  return true;
}
static_assert(EveryOperationFitsAProblem());

const Operation& FindOperation(std::string_view name) {
  for (const Operation& operation : kOperations) {
    if (operation.name == name) return operation;
  }
  Refuse("the kernel has no operation called '", name, "'");
}

Band MakeBand(const Call& call, Index states) {
  Band band{};
  band.states = states;
  band.count = call.MoveCount();
  band.offsets = call.offsets.data();
  band.row = call.row;
  band.width = 1;
  band.fall = 1;
  for (Index k = 0; k < band.count; ++k) {
    band.width = std::max<Index>(band.width, std::abs(band.offsets[k]));
    band.fall = std::max<Index>(band.fall, -band.offsets[k]);
    if (k < call.split && band.offsets[k] < 0) band.falling = true;
  }
  return band;
}

// For each move, whether it is of the second mode and the first mode has its offset too.
std::vector<char> RepeatedMoves(const Call& call) {
  const int64_t* first_mode = call.offsets.data();
  const int64_t* second_mode = first_mode + call.split;
  std::vector<char> repeated(call.MoveCount(), false);
  for (Index k = call.split; k < call.MoveCount(); ++k) {
    repeated[k] = std::find(first_mode, second_mode, call.offsets[k]) != second_mode;
  }
  return repeated;
}

// For transposed choices, the column of each state. Otherwise it is empty.
std::vector<Index> ColumnsOfStates(const Call& call, Index states) {
  const Index row = call.transposed_row;
  std::vector<Index> columns;
  if (row == 0) return columns;
  columns.reserve(states);
  for (Index i = 0; i < states / row; ++i) {
    for (Index j = 0; j < row; ++j) columns.push_back(j * (states / row) + i);
  }
  return columns;
}

// The problem of a call that has been checked. What it points to, but for its arrays, is not set.
Problem MakeProblem(const Call& call, const Signature& signature, Index states) {
  Problem problem{};
  problem.band = MakeBand(call, states);
  problem.split = call.split;
  problem.table_entries = call.MoveCount() + RewardsInTable(signature.kind);
  problem.table_is_varied =
      signature.results[0].extent == Extent::kTable && call.results[0].RowLength() > 0;
  for (Index k = 0; k < call.OperandCount(); ++k) {
    const Buffer& operand = call.Operand(k);
    problem.operands[k] = {operand.Values(), operand.RowLength(), call.ChainCount() / operand.rows};
  }
  for (Index k = 0; k < call.ResultCount(); ++k) {
    problem.results[k] = {call.results[k].Values(), call.results[k].RowLength()};
  }
  return problem;
}

void ZeroResults(const Problem& problem, Index first, Index end) {
  for (const Result& result : problem.results) {
    std::fill(result.data + first * result.length, result.data + end * result.length, 0.0);
  }
}

// Writes to `chains` the numbers of the active chains from `first` to `end`, and returns how many
// there are. The results of the others are set to zero.
Index ListActive(const Call& call, const Problem& problem, Index first, Index end, Index* chains) {
  const bool* flags = static_cast<const bool*>(call.Active().data);
  const Index chains_per_flag = call.ChainCount() / call.Active().rows;
  Index count = 0;
  Index flag = first / chains_per_flag;
  while (first < end) {  // a stretch of chains with equal flags at a time
    const bool active = flags[flag];
    while (flag * chains_per_flag < end && flags[flag] == active) ++flag;
    const Index stop = std::min(flag * chains_per_flag, end);
    if (active) {
      for (Index chain = first; chain < stop; ++chain) chains[count++] = chain;
    } else {
      ZeroResults(problem, first, stop);
    }
    first = stop;
  }
  return count;
}

// Whether to look for a better order of elimination, for so many chains that share a table.
bool WorthOrdering(Kind kind, const Problem& problem, Index chains) {
  constexpr Index kLeastWork = 4096;
  const Index width = problem.band.width;
  // An order leaves out the absent moves, but a gradient in the table needs them too.
  return kind == Kind::kTwoMode && !problem.table_is_varied && width > kNarrow + 1 &&
         chains * width * width > kLeastWork;
}

// Fills the results of a call, on the threads of a pool. If the call does not fit its operation, it
// writes nothing and throws std::invalid_argument. It may also throw std::bad_alloc.
template <class Pool>
void Run(const Kernel& kernel, Pool& pool, const Call& call) {
  const Operation& operation = FindOperation(call.name);
  const Kind kind = operation.signature.kind;
  const Index states = CallChecker(operation.signature, call).Check();
  Problem problem = MakeProblem(call, operation.signature, states);
  const std::vector<char> repeated = RepeatedMoves(call);
  problem.repeated = repeated.data();
  const std::vector<Index> columns = ColumnsOfStates(call, states);
  problem.columns = columns.empty() ? nullptr : columns.data();
  const auto solve = [&](const Share& share) { (kernel.*operation.solver)(problem, share); };

  // The chains that share a table are solved together, one table after another.
  const bool has_table = kind != Kind::kStored;
  const Rows& tables = problem.operands[0];
  const Index together = has_table ? tables.repeat : call.ChainCount();
  const std::unique_ptr<Index[]> chains(new Index[together]);
  CuthillMcKee ordering;
  for (Index first = 0; first < call.ChainCount(); first += together) {
    if (has_table) problem.table = Row(tables, first);
    const Index count = ListActive(call, problem, first, first + together, chains.get());
    problem.order = WorthOrdering(kind, problem, count) ? ordering.Find(problem) : nullptr;
    const Plan plan = operation.plan(problem, count, kernel.lanes);
    if (!ForEachShare(pool, plan, kernel.lanes, chains.get(), count, solve)) throw std::bad_alloc();
  }
}

}  // namespace
}  // namespace ccrn
