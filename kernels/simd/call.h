// A call of the kernel, as a caller describes it. None of it is trusted until checks.h has seen it.
#pragma once

#include <string_view>
#include <vector>

#include "kernel.h"

namespace ccrn {

// ccrn_kernels/native/direct.py uses the same numbers.
enum class ElementType : int64_t { kOther = 0, kBool = 1, kFloat64 = 2 };

// An array in row-major order, with no gaps.
struct Buffer {
  void* data;
  ElementType type;
  Index rows;  // the length of its first axis, or 0 if it has no axes
  Index size;  // the number of its elements

  Index RowLength() const { return size / rows; }
  double* Values() const { return static_cast<double*>(data); }
};

// An operation on a batch of chains. Each result has a row for every chain. An input may have fewer
// rows, and each of them then serves an equal run of consecutive chains.
struct Call {
  std::string_view name;
  std::vector<int64_t> offsets;  // move k goes from state s to s + offsets[k]
  Index split;                   // how many of the moves belong to the first mode
  Index row;                     // the length of a row, if the states form a lattice
  std::vector<Buffer> inputs;    // the flags that say which chains are active, then the operands
  std::vector<Buffer> results;
  // If not 0, the states form a grid with rows this long, and choices list it a column at a time.
  Index transposed_row = 0;

  const Buffer& Active() const { return inputs[0]; }
  const Buffer& Operand(Index k) const { return inputs[1 + k]; }
  Index OperandCount() const { return static_cast<Index>(inputs.size()) - 1; }
  Index ResultCount() const { return static_cast<Index>(results.size()); }
  Index MoveCount() const { return static_cast<Index>(offsets.size()); }
  Index ChainCount() const { return results[0].rows; }
};

}  // namespace ccrn
