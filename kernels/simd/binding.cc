// The ways into the kernel: an XLA custom call, a direct call, and the choice of instruction set.
// Both kinds of call only describe their buffers. run.h checks that description, and does the work.
#include <algorithm>
#include <atomic>
#include <chrono>
#include <cstdio>
#include <new>
#include <numeric>
#include <stdexcept>
#include <string_view>
#include <vector>

#include "call.h"
#include "decisions/checks.h"
#include "kernel.h"
#include "own_threads.h"
#include "parallel.h"
#include "run.h"
#include "xla/ffi/api/ffi.h"

#define CCRN_EXPORT extern "C" __attribute__((visibility("default")))

namespace ccrn {

// How a direct call ended. ccrn_kernels/native/direct.py uses the same numbers.
enum class Status : int { kDone = 0, kRefused = 1, kOutOfMemory = 2 };

namespace {

namespace ffi = xla::ffi;

const Kernel* selected = &baseline;
std::atomic<Index> most_threads{1};
thread_local char last_refusal[256];

// XLA's pool, which may have more threads than the process was given cores.
struct LimitedPool {
  ffi::ThreadPool pool;

  Index num_threads() const { return std::min<Index>(pool.num_threads(), most_threads); }

  template <class Function>
  void Schedule(Function function) {
    pool.Schedule(std::move(function));
  }
};

#ifdef CCRN_X86
bool HasAvx512() { return __builtin_cpu_supports("avx512f"); }
bool HasAvx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
#else
bool HasAvx512() { return false; }
bool HasAvx2() { return false; }
#endif

ElementType TypeOf(const ffi::AnyBuffer& buffer) {
  if (buffer.element_type() == ffi::DataType::F64) return ElementType::kFloat64;
  if (buffer.element_type() == ffi::DataType::PRED) return ElementType::kBool;
  return ElementType::kOther;
}

Buffer Describe(const ffi::AnyBuffer& buffer) {
  const Index rows = buffer.dimensions().size() > 0 ? buffer.dimensions()[0] : 0;
  return {buffer.untyped_data(), TypeOf(buffer), rows, static_cast<Index>(buffer.element_count())};
}

ffi::Error CallFromXla(ffi::ThreadPool pool, ffi::RemainingArgs inputs, ffi::RemainingRets results,
                       std::string_view name, ffi::Span<const int64_t> offsets, int64_t split,
                       int64_t row) try {
  Call call{name, {offsets.begin(), offsets.end()}, split, row, {}, {}};
  call.inputs.reserve(inputs.size());
  call.results.reserve(results.size());
  for (size_t k = 0; k < inputs.size(); ++k) {
    auto input = inputs.get<ffi::AnyBuffer>(k);
    if (input.has_error()) return input.error();
    call.inputs.push_back(Describe(*input));
  }
  for (size_t k = 0; k < results.size(); ++k) {
    auto result = results.get<ffi::AnyBuffer>(k);
    if (result.has_error()) return result.error();
    call.results.push_back(Describe(**result));
  }
  LimitedPool limited{pool};
  Run(*selected, limited, call);
  return ffi::Error::Success();
} catch (const std::invalid_argument& refusal) {
  return ffi::Error::InvalidArgument(refusal.what());
} catch (const std::bad_alloc&) {
  return ffi::Error(ffi::ErrorCode::kResourceExhausted, "out of memory in the banded kernel");
}

// Reads `count` buffers from `numbers`, and moves that on past them. Each is four numbers.
std::vector<Buffer> ReadBuffers(const int64_t*& numbers, Index count) {
  enum { kAddress, kType, kRows, kSize, kNumbersPerBuffer };
  std::vector<Buffer> buffers(count);
  for (Buffer& buffer : buffers) {
    buffer.data = reinterpret_cast<void*>(numbers[kAddress]);
    buffer.type = static_cast<ElementType>(numbers[kType]);
    buffer.rows = numbers[kRows];
    buffer.size = numbers[kSize];
    numbers += kNumbersPerBuffer;
  }
  return buffers;
}

// Runs a direct call, and turns what it throws into a status.
template <class Function>
Status StatusOf(Function call) try {
  call();
  return Status::kDone;
} catch (const std::invalid_argument& refusal) {
  std::snprintf(last_refusal, sizeof last_refusal, "%s", refusal.what());
  return Status::kRefused;
} catch (const std::bad_alloc&) {
  return Status::kOutOfMemory;
}

}  // namespace

double Now() {
  return std::chrono::duration<double>(std::chrono::steady_clock::now().time_since_epoch()).count();
}

// Picks the instruction set called `name`, or the widest if that is empty. Returns its name, or
// null if this processor or this build does not have it.
CCRN_EXPORT const char* ccrn_select(const char* name) {
  const std::string_view wanted = name;
  std::vector<const Kernel*> usable;  // the widest first
#ifdef CCRN_HAS_avx512
  if (HasAvx512()) usable.push_back(&avx512);
#endif
#ifdef CCRN_HAS_avx2
  if (HasAvx2()) usable.push_back(&avx2);
#endif
  usable.push_back(&baseline);
  for (const Kernel* candidate : usable) {
    if (wanted.empty() || wanted == candidate->name) {
      selected = candidate;
      return selected->name;
    }
  }
  return nullptr;
}

// The name of the widest instruction set of this processor, whether or not this build has it.
CCRN_EXPORT const char* ccrn_widest() {
  return HasAvx512() ? "avx512" : HasAvx2() ? "avx2" : "baseline";
}

// Sets how many threads a call from XLA may use.
CCRN_EXPORT void ccrn_limit_threads(int64_t count) { most_threads = count; }

// How many chains a vector of the selected instruction set holds.
CCRN_EXPORT int ccrn_lanes() { return static_cast<int>(selected->lanes); }

// Keeps one core's multipliers busy, to measure their peak. Returns the operations done.
CCRN_EXPORT double ccrn_multiply_adds(int64_t rounds) { return selected->multiply_adds(rounds); }

// Runs an operation on arrays where they lie. `numbers` holds the offsets of the moves, and then
// the address, the element type, the rows and the size of each input and each result.
CCRN_EXPORT Status ccrn_call_in_place(const char* name, int64_t threads, int64_t move_count,
                                      int64_t split, int64_t row, int64_t transposed_row,
                                      int64_t input_count, int64_t result_count,
                                      const int64_t* numbers) {
  return StatusOf([&] {
    if (move_count < 0 || input_count < 0 || result_count < 0) Refuse("a count is negative");
    Call call{name, {numbers, numbers + move_count}, split, row, {}, {}};
    call.transposed_row = transposed_row;
    numbers += move_count;
    call.inputs = ReadBuffers(numbers, input_count);
    call.results = ReadBuffers(numbers, result_count);
    OwnThreads pool(threads);
    Run(*selected, pool, call);
  });
}

// Solves a decision process for each box of a task.
CCRN_EXPORT Status ccrn_decide(const DecisionTask* task, int64_t threads) {
  return StatusOf([&] {
    const double deadline = Now() + task->seconds;
    CheckProcess(*task);
    std::vector<Index> boxes(task->boxes);
    std::iota(boxes.begin(), boxes.end(), 0);
    constexpr Index kFlopsPerMove = 30;  // at the least, in a round
    const Plan plan{false, 0, kFlopsPerMove * (task->moves + 1)};
    const auto solve = [&](const Share& share) { selected->decisions(*task, share, deadline); };
    OwnThreads pool(threads);
    if (!ForEachShare(pool, plan, 1, boxes.data(), task->boxes, solve)) throw std::bad_alloc();
  });
}

// The reason for the latest refusal of a direct call on this thread.
CCRN_EXPORT const char* ccrn_last_refusal() { return last_refusal; }

// The handler of the XLA custom call.
CCRN_EXPORT XLA_FFI_Error* ccrn_call(XLA_FFI_CallFrame* frame) {
  static auto* handler = ffi::Ffi::Bind()
                             .Ctx<ffi::ThreadPool>()
                             .RemainingArgs()
                             .RemainingRets()
                             .Attr<std::string_view>("name")
                             .Attr<ffi::Span<const int64_t>>("offsets")
                             .Attr<int64_t>("split")
                             .Attr<int64_t>("row")
                             .To(CallFromXla)
                             .release();
  return handler->Call(frame);
}

}  // namespace ccrn
