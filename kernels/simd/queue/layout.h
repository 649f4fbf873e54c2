// How the phases of a queue are laid out in memory, and how much memory its solvers take.
//
// The phases form a lattice, whose rows are called lines here, to tell them from a matrix's rows.
// G[s, t] is the chance that a busy period begun in phase s ends in t. A busy slot lowers neither
// coordinate of the phase, so t lies in the box between s and the lattice's far corner, and a row
// of G holds just that box. If the phase can fall within its line, the box takes in whole lines.
#pragma once

#include <cassert>

#include "../kernel.h"
#include "arena.h"

namespace ccrn {
namespace {

// A vector over the phases is indexed by place: line after line, each padded to a whole number of
// runs. A run is the consecutive places that one instruction takes.
struct Layout {
  Layout(const Band& band, Index run_length)
      : run_length(run_length),
        line_length(LineLength(band, run_length)),
        lines(band.states / line_length),
        stride(RoundUp(line_length, run_length)),
        places(lines * stride),
        reach(band.falling ? MostLinesDown(band) * stride + line_length - 1 : Place(band.fall)),
        window(RoundUp(reach + run_length - 1, run_length)),
        falling(band.falling) {
    assert(lines * line_length == band.states);
  }

  // If the phase only rises, lines that are no longer than a run are joined into one.
  static Index LineLength(const Band& band, Index run_length) {
    return band.falling || band.row > run_length ? band.row : band.states;
  }

  // The most lines that an idle slot may go down.
  static Index MostLinesDown(const Band& band) {
    return band.fall > band.row ? band.fall / band.row : 1;
  }

  // The places at the start of each line that the box of a phase in this column leaves out.
  Index SkippedPlaces(Index column) const { return falling ? 0 : column / run_length * run_length; }

  Index Place(Index phase) const { return phase / line_length * stride + phase % line_length; }

  // The values in the boxes of all phases, which is the size of G.
  Index Volume() const {
    Index widths = 0;
    for (Index column = 0; column < line_length; ++column) widths += stride - SkippedPlaces(column);
    return lines * (lines + 1) / 2 * widths;
  }

  const Index run_length;   // 1 if each lane has a chain of its own, and otherwise the lanes
  const Index line_length;  // the phases in a line
  const Index lines;
  const Index stride;  // the places in a line
  const Index places;  // in all lines
  const Index reach;   // the most places that an idle slot and its busy period can go down
  const Index window;  // the places in whole runs that cover the reach from any place
  const bool falling;  // whether a busy slot can lower the phase
};

// Where one phase's row of G lies. Its values are [lines][width].
struct Box {
  Index place;   // of the phase itself
  Index corner;  // the box's first place, which begins a run
  Index lines;   // from the phase's own to the last
  Index width;   // the places of each line that are stored
  Index phases;  // in each line, from the phase's own column on
  Index start;   // of its values among those of all boxes

  // Where G[s, s] is among the values of all boxes.
  Index Diagonal() const { return start + place - corner; }
};

// How many of a block's powers 1, 2, 4, ... series.h keeps. With one line no series uses them
// again.
inline Index KeptPowers(const Layout& layout) { return layout.lines > 1 ? 8 : 1; }

// The rest are upper bounds, in values, on what the classes of this folder take from an arena. The
// small terms cover indices, and the rounding of each part to a cache line.

// For one pass over the cycles: forward (rising.h, tiers.h) or in reverse (their adjoints).
inline Index CycleScratch(const Band& band, const Layout& layout) {
  const Index per_phase = 2 * band.count + 24;
  const Index any_pass = layout.Volume() + 8 * layout.places + per_phase * band.states + 128;
  if (!band.falling) return any_pass;

  const Index block = layout.line_length * layout.stride;
  const Index work = 16 * block + (2 * layout.places + 18) * layout.stride + 3 * band.states + 512;
  const Index powers_of_a_block = (KeptPowers(layout) + 2) * (block + layout.line_length + 1) + 40;
  return any_pass + layout.Volume() + work + (layout.lines + 1) * powers_of_a_block;
}

// For idle_chain.h. `with_shares` is whether it must find the share of slots in each phase.
inline Index IdleScratch(const Band& band, const Layout& layout, bool with_shares) {
  const Index margins = 2 * layout.window + 2 * layout.run_length;
  const Index vector = layout.places + margins;
  const Index always = band.states * (layout.window + 8) + 8 * vector + 128;
  const Index moves_up = band.states * (layout.places / 2 + layout.stride + margins);
  return with_shares ? always + moves_up : always;
}

}  // namespace
}  // namespace ccrn
