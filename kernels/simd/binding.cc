// The ways into the kernel: two XLA custom calls, a direct call, and the choice of instruction set.
#include <cstdlib>
#include <string_view>
#include <vector>

#include "kernel.h"
#include "parallel.h"
#include "xla/ffi/api/ffi.h"

#define CCRN_EXPORT extern "C" __attribute__((visibility("default")))

namespace ccrn {
namespace {

namespace ffi = xla::ffi;
using Doubles = ffi::Buffer<ffi::F64>;
using Flags = ffi::Buffer<ffi::PRED>;
using Offsets = ffi::Span<const int64_t>;

const Kernel* kernel = &baseline;

Band MakeBand(Index states, Offsets offsets) {
  Index width = 1;
  for (int64_t offset : offsets) width = std::max<Index>(width, std::abs(offset));
  return {states, width, static_cast<Index>(offsets.size()), offsets.begin()};
}

template <class Buffer>
auto MakeRows(const Buffer& buffer, Index chains) {
  const Index rows = buffer.dimensions()[0], length = buffer.element_count() / rows;
  return Rows<std::remove_pointer_t<decltype(buffer.typed_data())>>{buffer.typed_data(), length,
                                                                    chains / rows};
}

// Two outputs, each with `length` values for each of `chains` chains.
struct Outputs {
  Index chains, length;
  double* data[2];
};

Outputs MakeOutputs(Doubles& first, Doubles& second) {
  const Index chains = first.dimensions()[0], length = first.element_count() / chains;
  return {chains, length, {first.typed_data(), second.typed_data()}};
}

// Runs the active chains, and zeroes the outputs of the others. Returns false if out of memory.
template <class Pool, class Problem>
bool Run(Pool& pool, void (*solver)(const Problem&, const Share&), const Problem& problem,
         Index scratch, const Rows<bool>& active, const Outputs& outputs) {
  const std::unique_ptr<Index[]> chains(new (std::nothrow) Index[outputs.chains]);
  if (!chains) return false;
  Index count = 0;
  for (Index row = 0, chain = 0; chain < outputs.chains; ++row, chain += active.repeat) {
    if (active.data[row]) {
      for (Index i = 0; i < active.repeat; ++i) chains[count++] = chain + i;
    } else {
      for (double* output : outputs.data) {
        std::fill_n(output + chain * outputs.length, active.repeat * outputs.length, 0.0);
      }
    }
  }
  return ForEachShare(pool, problem.band, kernel->lanes, chains.get(), count, scratch,
                      [&](const Share& share) { solver(problem, share); });
}

ffi::Error Status(bool had_memory) {
  if (had_memory) return ffi::Error::Success();
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "out of memory in the banded kernel");
}

ffi::Error AveragesCall(ffi::ThreadPool pool, Doubles table, Doubles choices0, Doubles choices1,
                        Doubles weights0, Doubles weights1, Flags active, Offsets offsets,
                        int64_t split, double restart, ffi::Result<Doubles> rewards0,
                        ffi::Result<Doubles> rewards1) {
  const Index chains = rewards0->dimensions()[0];
  const Band band = MakeBand(table.dimensions()[0], offsets);
  const Averages problem{band,
                         split,
                         table.typed_data(),
                         {MakeRows(choices0, chains), MakeRows(choices1, chains)},
                         {MakeRows(weights0, chains), MakeRows(weights1, chains)},
                         restart,
                         {rewards0->typed_data(), rewards1->typed_data()}};
  return Status(Run(pool, kernel->averages, problem, AveragesScratch(band),
                    MakeRows(active, chains), MakeOutputs(*rewards0, *rewards1)));
}

ffi::Error SolveCall(ffi::ThreadPool pool, Doubles diagonals, Doubles leak, Doubles right,
                     Flags active, Offsets offsets, bool transposed, ffi::Result<Doubles> solution,
                     ffi::Result<Doubles> pivots) {
  const Index chains = solution->dimensions()[0];
  const Band band = MakeBand(solution->dimensions()[1], offsets);
  const Solve problem{
      band,       MakeRows(diagonals, chains), MakeRows(leak, chains), MakeRows(right, chains),
      transposed, solution->typed_data(),      pivots->typed_data()};
  return Status(Run(pool, kernel->solve, problem, SolveScratch(band), MakeRows(active, chains),
                    MakeOutputs(*solution, *pivots)));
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
CCRN_EXPORT int ccrn_ffi_version() { return 1000 * XLA_FFI_API_MAJOR + XLA_FFI_API_MINOR; }

// Averages on arrays where they lie, each with one row a chain. Returns false if out of memory.
CCRN_EXPORT bool ccrn_averages_in_place(int64_t threads, int64_t chains, int64_t states,
                                        int64_t count, int64_t split, double restart,
                                        const int64_t* offsets, double* const arrays[8]) {
  const Band band = MakeBand(states, Offsets(offsets, count));
  const Averages problem{band,
                         split,
                         arrays[0],
                         {{arrays[1], states, 1}, {arrays[2], states, 1}},
                         {{arrays[3], 1, 1}, {arrays[4], 1, 1}},
                         restart,
                         {arrays[6], arrays[7]}};
  const Rows<bool> active{reinterpret_cast<const bool*>(arrays[5]), 1, 1};
  OwnThreads pool(threads);
  return Run(pool, kernel->averages, problem, AveragesScratch(band), active,
             {chains, 1, {arrays[6], arrays[7]}});
}

CCRN_EXPORT XLA_FFI_Error* ccrn_averages(XLA_FFI_CallFrame* frame) {
  static auto* handler = ffi::Ffi::Bind()
                             .Ctx<ffi::ThreadPool>()
                             .Arg<Doubles>()  // table
                             .Arg<Doubles>()  // choices
                             .Arg<Doubles>()
                             .Arg<Doubles>()  // weights
                             .Arg<Doubles>()
                             .Arg<Flags>()
                             .Attr<Offsets>("offsets")
                             .Attr<int64_t>("split")
                             .Attr<double>("restart")
                             .Ret<Doubles>()
                             .Ret<Doubles>()
                             .To(AveragesCall)
                             .release();
  return handler->Call(frame);
}

CCRN_EXPORT XLA_FFI_Error* ccrn_solve(XLA_FFI_CallFrame* frame) {
  static auto* handler = ffi::Ffi::Bind()
                             .Ctx<ffi::ThreadPool>()
                             .Arg<Doubles>()  // diagonals
                             .Arg<Doubles>()  // leak
                             .Arg<Doubles>()  // right
                             .Arg<Flags>()
                             .Attr<Offsets>("offsets")
                             .Attr<bool>("transposed")
                             .Ret<Doubles>()
                             .Ret<Doubles>()
                             .To(SolveCall)
                             .release();
  return handler->Call(frame);
}

}  // namespace ccrn
