// Checks a call against the signature of its operation, so that no solver goes beyond a buffer.
//
// It reads a buffer only once its type and size are known to be right, and then only the values
// that decide where a solver would look. A call that passes costs no allocation.
#pragma once

#include <algorithm>
#include <sstream>
#include <stdexcept>

#include "call.h"
#include "signatures.h"
#include "table.h"

namespace ccrn {
namespace {

// Throws std::invalid_argument, with the parts joined as its message.
template <class... Parts>
[[noreturn]] __attribute__((cold, noinline)) void Refuse(Parts... parts) {
  std::ostringstream message;
  (message << ... << parts);
  throw std::invalid_argument(message.str());
}

class CallChecker {
 public:
  CallChecker(const Signature& signature, const Call& call) : signature_(signature), call_(call) {}

  // Returns the number of states of each chain, or throws std::invalid_argument. Each step relies
  // on those before it.
  Index Check() {
    CheckCounts();
    CheckBuffers();
    CheckSplit();
    states_ = CountStates();
    CheckOffsets();
    if (signature_.kind == Kind::kQueue) CheckLattice();
    if (call_.transposed_row != 0) CheckTransposed();
    CheckRowLengths();
    if (signature_.kind != Kind::kStored) CheckTables();
    return states_;
  }

 private:
  template <class... Parts>
  [[noreturn]] void Fail(Parts... parts) const {
    Refuse(call_.name, ": ", parts...);
  }

  void CheckCounts() const {
    const Fields& operands = signature_.operands;
    const Fields& results = signature_.results;
    if (call_.inputs.empty()) Fail("'active' is missing");
    if (call_.OperandCount() < operands.count) {
      Fail("'", operands[call_.OperandCount()].name, "' is missing");
    }
    if (call_.OperandCount() > operands.count) {
      Fail("has ", call_.OperandCount(), " operands, and takes only ", operands.count);
    }
    if (call_.ResultCount() > results.count) {
      Fail("has ", call_.ResultCount(), " results, and gives only ", results.count);
    }
    for (Index k = call_.ResultCount(); k < results.count; ++k) {
      // The first result is never left off, since its rows count the chains.
      if (k == 0 || !results[k].optional) Fail("'", results[k].name, "' is missing");
    }
  }

  void CheckBuffers() const {
    const Index chains = call_.ChainCount();
    for (Index k = 0; k < call_.ResultCount(); ++k) {
      const std::string_view name = signature_.results[k].name;
      const Buffer& result = call_.results[k];
      CheckMemory(name, result, ElementType::kFloat64);
      if (result.rows != chains) {
        Fail("'", name, "' must have a row for each of ", chains, " chains; got ", result.rows);
      }
    }
    CheckInput("active", call_.Active(), ElementType::kBool);
    for (Index k = 0; k < call_.OperandCount(); ++k) {
      CheckInput(signature_.operands[k].name, call_.Operand(k), ElementType::kFloat64);
    }
  }

  void CheckInput(std::string_view name, const Buffer& input, ElementType type) const {
    CheckMemory(name, input, type);
    if (call_.ChainCount() % input.rows != 0) {
      Fail("'", name, "' has ", input.rows, " rows, which do not divide ", call_.ChainCount(),
           " chains");
    }
  }

  void CheckMemory(std::string_view name, const Buffer& buffer, ElementType type) const {
    const bool flags = type == ElementType::kBool;
    if (buffer.type != type) Fail("'", name, "' must be of type ", flags ? "bool" : "float64");
    if (buffer.rows < 1 || buffer.size < 0 || buffer.size % buffer.rows != 0) {
      Fail("'", name, "' must have one or more equal rows; got ", buffer.size, " values in ",
           buffer.rows, " rows");
    }
    const auto address = reinterpret_cast<uintptr_t>(buffer.data);
    const bool aligned = flags || address % alignof(double) == 0;
    if (buffer.size > 0 && (address == 0 || !aligned)) {
      Fail("'", name, "' must lie in one aligned block of memory");
    }
  }

  void CheckSplit() const {
    const Index moves = call_.MoveCount();
    if (moves == 0) Fail("'offsets' is empty");
    if (signature_.kind == Kind::kStored) {
      if (call_.split != 0) Fail("'split' must be 0; got ", call_.split);
    } else if (call_.split < 1 || call_.split >= moves) {
      Fail("'split' must leave each mode one of the ", moves, " moves; got ", call_.split);
    }
  }

  Index CountStates() const {
    const Field& moves = signature_.operands[0];
    const Index per_state = Length(moves.extent, 1);
    const Index length = call_.Operand(0).RowLength();
    if (length == 0 || length % per_state != 0) {
      Fail("'", moves.name, "' must have ", per_state, " values for each state; got ", length,
           " in a row");
    }
    return length / per_state;
  }

  void CheckOffsets() const {
    const Index longest = std::max<Index>(states_ - 1, 1);  // a lone state has an unused move
    for (const int64_t offset : call_.offsets) {
      if (offset < -longest || offset > longest) {
        Fail("'offsets' holds ", offset, ", which is too far for ", states_, " states");
      }
      if (offset == 0 && signature_.kind != Kind::kQueue) Fail("'offsets' must not hold 0");
    }
    if (signature_.kind == Kind::kQueue) return CheckQueueOffsets();
    CheckDistinct(0, call_.split);
    CheckDistinct(call_.split, call_.MoveCount());
  }

  // The moves that serve come first, then those that keep, and from `split` those of an idle slot.
  void CheckQueueOffsets() const {
    const int64_t* offsets = call_.offsets.data();
    const Index kept = std::find(offsets + 1, offsets + call_.split, 0) - offsets;
    if (offsets[0] != 0 || kept == call_.split || offsets[call_.split] != 0) {
      Fail("'offsets' must begin each of a queue's three kinds of move with 0");
    }
    CheckDistinct(0, kept);
    CheckDistinct(kept, call_.split);
    CheckDistinct(call_.split, call_.MoveCount());
  }

  void CheckDistinct(Index first, Index end) const {
    const int64_t* offsets = call_.offsets.data();
    for (Index k = first; k < end; ++k) {
      if (std::find(offsets + first, offsets + k, offsets[k]) != offsets + k) {
        Fail("'offsets' holds ", offsets[k], " twice among moves of one kind");
      }
    }
  }

  void CheckLattice() const {
    if (call_.row < 1 || states_ % call_.row != 0) {
      Fail("'row' must divide the ", states_, " phases; got ", call_.row);
    }
  }

  void CheckTransposed() const {
    if (!signature_.takes_transposed) Fail("takes no transposed choices");
    if (call_.transposed_row < 1 || states_ % call_.transposed_row != 0) {
      Fail("'transposed_row' must divide the ", states_, " states; got ", call_.transposed_row);
    }
  }

  void CheckRowLengths() const {
    CheckRowLength({"active", Extent::kOne}, call_.Active());
    for (Index k = 0; k < call_.OperandCount(); ++k) {
      CheckRowLength(signature_.operands[k], call_.Operand(k));
    }
    for (Index k = 0; k < call_.ResultCount(); ++k) {
      CheckRowLength(signature_.results[k], call_.results[k]);
    }
  }

  void CheckRowLength(const Field& field, const Buffer& buffer) const {
    if (field.extent == Extent::kAny || (field.optional && buffer.size == 0)) return;
    const Index expected = Length(field.extent, states_);
    if (buffer.RowLength() != expected) {
      Fail("'", field.name, "' must have rows of length ", expected, "; got ", buffer.RowLength());
    }
  }

  Index TableEntries() const { return call_.MoveCount() + RewardsInTable(signature_.kind); }

  // The values in a row of this extent, for chains of so many states.
  Index Length(Extent extent, Index states) const {
    switch (extent) {
      case Extent::kOne:
        return 1;
      case Extent::kStates:
        return states;
      case Extent::kDiagonals:
        return call_.MoveCount() * states;
      case Extent::kTable:
        return 2 * TableEntries() * states;
      case Extent::kAny:
        break;
    }
    return 0;
  }

  // A solver follows each move that has a chance, so none may end outside the states.
  void CheckTables() const {
    const Buffer& tables = call_.Operand(0);
    for (Index number = 0; number < tables.rows; ++number) {
      const double* table = tables.Values() + number * tables.RowLength();
      for (Index k = 0; k < call_.MoveCount(); ++k) CheckMoveStaysInside(table, k);
    }
  }

  void CheckMoveStaysInside(const double* table, Index k) const {
    // The states from which this move would leave: the last few going up, the first few going down.
    const Index offset = call_.offsets[k];
    const Index first = offset > 0 ? states_ - offset : 0;
    const Index end = offset > 0 ? states_ : -offset;
    for (Index state = first; state < end; ++state) {
      if (TableRow(table, call_.MoveCount(), TableEntries(), state).Move(k).IsPresent()) {
        Fail("'table' has a move from state ", state, " to ", state + offset, ", outside its ",
             states_, " states");
      }
    }
  }

  const Signature& signature_;
  const Call& call_;
  Index states_ = 0;
};

}  // namespace
}  // namespace ccrn
