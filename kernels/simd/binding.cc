// The ways into the kernel: an XLA custom call, a direct call, and the choice of instruction set.
#include <cstdlib>
#include <string_view>
#include <vector>

#include "kernel.h"
#include "order.h"
#include "parallel.h"
#include "queue/layout.h"
#include "xla/ffi/api/ffi.h"

#define CCRN_EXPORT extern "C" __attribute__((visibility("default")))

namespace ccrn {
namespace {

namespace ffi = xla::ffi;
using Offsets = ffi::Span<const int64_t>;

const Kernel* kernel = &baseline;

// An array whose first axis has `rows` entries.
struct Array {
  void* data;
  Index rows, size;
};

// The first input says which chains are active.
struct Call {
  std::string_view name;
  Offsets offsets;
  Index split, row;
  std::vector<Array> inputs, results;
};

// A pack pays for all of its lanes, and is worth it only while what it works on stays in cache.
template <Index (*Scratch)(const Band&)>
Plan PlanBand(const Problem& problem, Index chains, Index lanes) {
  const Band& band = problem.band;
  constexpr Index kCacheBytes = 1 << 20, kScratchBytes = 128 << 20;
  const bool cached = lanes * 8 * band.width * band.width <= kCacheBytes;
  const bool packed = lanes * 8 * Scratch(band) <= kScratchBytes &&
                      (band.width <= kNarrow || (2 * chains >= lanes && cached));
  return {packed, Scratch(band), band.states * (band.width + kCarried) * (band.width + kCarried)};
}

template <Index Passes, bool WithShares>
Plan PlanQueue(const Problem& problem, Index chains, Index lanes) {
  const Band& band = problem.band;
  constexpr Index kCacheBytes = 8 << 20;
  const bool packed =
      2 * chains > lanes && Passes * lanes * 8 * Layout(band, 1).Volume() <= kCacheBytes;
  const Layout layout(band, packed ? 1 : lanes);
  const Index scratch = Passes * CycleScratch(band, layout) + IdleScratch(band, layout, WithShares);
  return {packed, scratch, band.states * band.states * band.width};
}

Plan PlanInformed(const Problem& problem, Index, Index) {
  const Index states = problem.band.states, levels = problem.operands[kChosenFirst].length / states;
  return {false, InformedScratch(problem.band, levels), 16 * levels * states * states};
}

enum class Kind { kStored, kTwoMode, kQueue };

struct Operation {
  std::string_view name;
  Solver Kernel::* solver;
  Plan (*plan)(const Problem&, Index chains, Index lanes);
  Kind kind;
};

constexpr Operation kOperations[] = {
    {"averages", &Kernel::averages, PlanBand<WindowScratch>, Kind::kTwoMode},
    {"averages_gradient", &Kernel::averages_gradient, PlanBand<FactorScratch>, Kind::kTwoMode},
    {"smallest_root", &Kernel::smallest_root, PlanBand<WindowScratch>, Kind::kTwoMode},
    {"distribution", &Kernel::distribution, PlanBand<FactorScratch>, Kind::kStored},
    {"distribution_gradient", &Kernel::distribution_gradient, PlanBand<FactorScratch>,
     Kind::kStored},
    {"queue_averages", &Kernel::queue_averages, PlanQueue<1, false>, Kind::kQueue},
    {"queue_averages_gradient", &Kernel::queue_averages_gradient, PlanQueue<2, true>, Kind::kQueue},
    {"queue_levels", &Kernel::queue_levels, PlanQueue<1, true>, Kind::kQueue},
    {"queue_informed", &Kernel::queue_informed, PlanInformed, Kind::kQueue},
};

Problem MakeProblem(const Call& call, bool has_table) {
  const Index chains = call.results[0].rows, count = call.offsets.size();
  Problem problem{{0, 1, count, call.offsets.begin(), call.row, false},
                  nullptr,
                  nullptr,
                  call.split,
                  0,
                  {},
                  {}};
  for (int64_t offset : call.offsets) {
    problem.band.width = std::max<Index>(problem.band.width, std::abs(offset));
  }
  const int64_t *offsets = problem.band.offsets, *second = offsets + call.split;
  problem.band.falling = std::any_of(offsets, second, [](int64_t offset) { return offset < 0; });
  for (Index k = call.split; has_table && k < count; ++k) {
    problem.repeated |= uint64_t{std::find(offsets, second, offsets[k]) != second} << k;
  }
  std::transform(call.inputs.begin() + 1, call.inputs.end(), problem.operands, [&](Array x) {
    return Rows{static_cast<const double*>(x.data), x.size / x.rows, chains / x.rows};
  });
  std::transform(call.results.begin(), call.results.end(), problem.results,
                 [&](Array x) { return Result{static_cast<double*>(x.data), x.size / chains}; });
  problem.band.states = problem.operands[0].length / (has_table ? 2 * (count + 2) : count);
  return problem;
}

// Lists the active chains from `first` to `end`, and zeroes the results of the others.
Index ListActive(const Call& call, const Problem& problem, Index first, Index end, Index* chains) {
  const bool* active = static_cast<const bool*>(call.inputs[0].data);
  const Index repeat = call.results[0].rows / call.inputs[0].rows;
  Index count = 0;
  for (Index row = first / repeat; first < end;) {
    const bool wanted = active[row];
    while (++row * repeat < end && active[row] == wanted) continue;
    const Index stop = std::min(row * repeat, end);
    for (const Result& result : problem.results) {
      if (!wanted)
        std::fill(result.data + first * result.length, result.data + stop * result.length, 0.0);
    }
    for (; wanted && first < stop; ++first) chains[count++] = first;
    first = stop;
  }
  return count;
}

// Returns false if out of memory.
template <class Pool>
bool Run(Pool& pool, const Call& call) try {
  const Operation& operation =
      *std::find_if(std::begin(kOperations), std::end(kOperations),
                    [&](const Operation& each) { return each.name == call.name; });
  const bool has_table = operation.kind != Kind::kStored;
  Problem problem = MakeProblem(call, has_table);
  const Rows tables = problem.operands[0];
  const Index total = call.results[0].rows, run = has_table ? tables.repeat : total;
  const std::unique_ptr<Index[]> chains(new Index[run]);
  CuthillMcKee ordering;
  const auto solve = [&](const Share& share) { (kernel->*operation.solver)(problem, share); };
  for (Index first = 0; first < total; first += run) {  // each table takes its turn
    if (has_table) problem.table = tables.data + first / run * tables.length;
    const Index count = ListActive(call, problem, first, first + run, chains.get());
    const Index width = problem.band.width;
    const bool worth_ordering =
        operation.kind == Kind::kTwoMode && width > kNarrow + 1 && count * width * width > 4096 &&
        problem.results[0].length <= 1;  // a gradient in the table needs its absent moves too
    problem.order = worth_ordering ? ordering.Find(problem) : nullptr;
    const Plan plan = operation.plan(problem, count, kernel->lanes);
    if (!ForEachShare(pool, plan, kernel->lanes, chains.get(), count, solve)) return false;
  }
  return true;
} catch (const std::bad_alloc&) {
  return false;
}

ffi::Error FromXla(ffi::ThreadPool pool, ffi::RemainingArgs inputs, ffi::RemainingRets results,
                   std::string_view name, Offsets offsets, int64_t split, int64_t row) {
  const auto array = [](const ffi::AnyBuffer& x) {
    return Array{x.untyped_data(), x.dimensions()[0], static_cast<Index>(x.element_count())};
  };
  Call call{name, offsets, split, row, {}, {}};
  for (size_t i = 0; i < inputs.size(); ++i)
    call.inputs.push_back(array(*inputs.get<ffi::AnyBuffer>(i)));
  for (size_t i = 0; i < results.size(); ++i)
    call.results.push_back(array(**results.get<ffi::AnyBuffer>(i)));
  if (Run(pool, call)) return ffi::Error::Success();
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "out of memory in the banded kernel");
}

}  // namespace

// Picks the instruction set called `name`, or the widest if that is empty. Returns its name, or
// null if this processor does not have it.
CCRN_EXPORT const char* ccrn_select(const char* name) {
  std::vector<const Kernel*> usable;
#ifdef CCRN_X86
  if (__builtin_cpu_supports("avx512f")) usable.push_back(&avx512);
  if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) usable.push_back(&avx2);
#endif
  usable.push_back(&baseline);
  for (const Kernel* candidate : usable) {
    if (!*name || std::string_view(name) == candidate->name) return (kernel = candidate)->name;
  }
  return nullptr;
}

CCRN_EXPORT int ccrn_lanes() { return static_cast<int>(kernel->lanes); }
CCRN_EXPORT double ccrn_multiply_adds(int64_t rounds) { return kernel->multiply_adds(rounds); }

// An operation on arrays where they lie. `numbers` holds the offsets, and then the address, the
// rows and the size of each input and result. Returns false if out of memory.
CCRN_EXPORT bool ccrn_call_in_place(const char* name, int64_t threads, int64_t offsets,
                                    int64_t split, int64_t row, int64_t inputs, int64_t results,
                                    const int64_t* numbers) {
  Call call{name, Offsets(numbers, offsets), split, row, {}, {}};
  for (Index i = 0; i < inputs + results; ++i) {
    const int64_t* array = numbers + offsets + 3 * i;
    (i < inputs ? call.inputs : call.results)
        .push_back({reinterpret_cast<void*>(array[0]), array[1], array[2]});
  }
  OwnThreads pool(threads);
  return Run(pool, call);
}

CCRN_EXPORT XLA_FFI_Error* ccrn_call(XLA_FFI_CallFrame* frame) {
  static auto* handler = ffi::Ffi::Bind()
                             .Ctx<ffi::ThreadPool>()
                             .RemainingArgs()
                             .RemainingRets()
                             .Attr<std::string_view>("name")
                             .Attr<Offsets>("offsets")
                             .Attr<int64_t>("split")
                             .Attr<int64_t>("row")
                             .To(FromXla)
                             .release();
  return handler->Call(frame);
}

}  // namespace ccrn
