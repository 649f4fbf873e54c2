// How the phases of a queue are laid out, and the memory that its solvers take.
//
// The phases form a lattice, and a busy slot lowers neither coordinate. So a busy period ends in
// the box between its first phase and the lattice's far corner, and a row of G holds just that box.
// If the phase can fall within its line, the box takes in whole lines.
#pragma once

#include <cstring>

#include "../kernel.h"

namespace ccrn {
namespace {

constexpr Index RoundUp(Index count, Index step) { return (count + step - 1) / step * step; }

template <class T>
void Zero(T* values, Index count) {
  std::memset(static_cast<void*>(values), 0, sizeof(T) * count);
}

// The moves that serve come first, then those that keep, then those of an idle slot. Each kind
// begins with its offset 0.
inline Index FirstKept(const Band& band) {
  Index k = 1;
  while (band.offsets[k]) ++k;
  return k;
}

// A vector over the phases is indexed by place: line after line, each padded to a whole number of
// runs. A run is the `along` places that one instruction takes.
struct Layout {
  Layout(const Band& band, Index along)
      : along(along),
        line(band.falling || band.row > along ? band.row
                                              : band.states),  // short lines are joined into one
        lines(band.states / line),
        stride(RoundUp(line, along)),
        places(lines * stride),
        reach(band.falling ? Dropped(band) * stride + line - 1 : Place(band.width)),
        window(RoundUp(reach + along - 1, along)),
        falling(band.falling) {}

  // The most lines that an idle slot goes down.
  static Index Dropped(const Band& band) {
    return band.width > band.row ? band.width / band.row : 1;
  }

  // The columns of a phase's line that its box leaves out.
  Index Skipped(Index column) const { return falling ? 0 : column / along * along; }

  Index Place(Index phase) const { return phase / line * stride + phase % line; }

  // The values in all the boxes.
  Index Volume() const {
    Index widths = 0;
    for (Index column = 0; column < line; ++column) widths += stride - Skipped(column);
    return lines * (lines + 1) / 2 * widths;
  }

  const Index along, line, lines, stride, places;
  const Index reach;   // no cycle goes further down, in places
  const Index window;  // whole runs that cover the reach from any place
  const bool falling;
};

struct Box {
  Index place;         // of its own phase
  Index corner;        // the first place, which begins a run
  Index lines, width;  // from the corner on
  Index phases;        // in each line, from its own column on
  Index start;         // of its values among those of all boxes
};

// Hands out the parts of one block of memory, each aligned as the block is.
class Arena {
 public:
  explicit Arena(void* memory) : next_(static_cast<char*>(memory)) {}

  template <class T>
  T* Take(Index count) {
    T* part = reinterpret_cast<T*>(next_);
    next_ += RoundUp(count * sizeof(T), 64);
    return part;
  }

 private:
  char* next_;
};

// Upper bounds, in values, on what the classes of this folder take from an arena.
inline Index CycleScratch(const Band& band, const Layout& layout) {
  const Index blocks = layout.Volume() + (2 * layout.places + 16 * layout.line + 16) * layout.stride;
  return band.falling * (blocks + 3 * band.states + 512) + layout.Volume() + 8 * layout.places +
         (2 * band.count + 24) * band.states + 128;
}
inline Index IdleScratch(const Band& band, const Layout& layout, bool with_shares) {
  const Index margins = 2 * layout.window + 2 * layout.along, row = layout.places + margins;
  const Index shares = band.states * (layout.places / 2 + layout.stride + margins);
  return band.states * (layout.window + 8) + 8 * row + 128 + (with_shares ? shares : 0);
}
inline Index InformedScratch(const Band& band, Index levels) {
  const Index row = band.states + 8, reach = band.width + 1;
  return row * (row + reach * (levels + 1) + 10 * levels + 2 * band.count + 24) + 128;
}

}  // namespace
}  // namespace ccrn
