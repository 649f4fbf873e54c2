// GTH elimination of a narrow band, with the whole working window in registers.
//
// `source(p, moves, carried)` writes row p as a source does, and then the leak and two rewards.
#pragma once

#include "lattice.h"
#include "restart.h"

namespace ccrn {
namespace {

// With Lattice, the source is a grid with rows of W states, which are mirrored as they come in.
template <Index W, bool Lattice>
class NarrowBand {
 public:
  // Loading writes the same slots of every row, so the others need clearing only once.
  static void Prepare(void* scratch) { std::memset(scratch, 0, kRing * sizeof(Row)); }

  CCRN_INLINE explicit NarrowBand(void* scratch) : ring_(static_cast<Row*>(scratch)) {}

  // Leaves in `last` what state 0 carries once every other state is gone.
  template <class Source>
  CCRN_INLINE void Eliminate(Source source, Index states, Tally<Pack>& tally, Pack* last) {
    Window window;
    for (Index p = 0; p < kLead; ++p) Load(source, p);
    Open(window, std::make_index_sequence<W>());
    for (Index p = 0; p + W < states; ++p) {
      if (!Lattice || p + kLead < states) Load(source, p + kLead);
      Admit<W>(window, p);
      Pivot<W>(window, tally);
    }
    if constexpr (Lattice) window = Mirrored(window);  // back again, so that state 0 is last
    Close<W - 1>(window, tally);
    CCRN_UNROLL for (Index e = 0; e < kCarried; ++e) last[e] = window.carried[0][e];
  }

 private:
  // The pivot, at index 0, and the W positions that it can exchange mass with.
  struct Window {
    Pack moves[W + 1][W + 1];
    Pack carried[W + 1][kCarried];
  };
  struct Row {
    Pack moves[2 * W + 1];
    Pack carried[kCarried];
  };
  // One row is loaded for each pivot, this far ahead, which fills the wait for the division.
  static constexpr Index kLead = Lattice ? 2 * W - 1 : W;
  static constexpr Index kLive = Lattice ? 3 * W - 1 : W + 1;
  static constexpr Index kRing = kLive <= 8 ? 8 : kLive <= 16 ? 16 : 32;

  CCRN_INLINE Row& At(Index p) { return ring_[p & (kRing - 1)]; }

  template <class Source>
  CCRN_INLINE void Load(Source& source, Index p) {
    Row& row = At(Lattice ? p + W - 1 - 2 * (size_t(p) % W) : p);
    source(p, row.moves + W, row.carried);
  }

  // Brings row and column p + K into the window. No earlier pivot has reached them.
  template <Index K>
  CCRN_INLINE void Admit(Window& window, Index p) {
    CCRN_UNROLL for (Index i = 0; i < K; ++i) {
      const bool present = !Lattice || LatticeHas(W, K - i);
      const Pack nothing = -Pack{};  // unlike 0, -0 vanishes from a sum
      window.moves[K][i] = present ? At(p + K).moves[W + i - K] : nothing;
      window.moves[i][K] = present ? At(p + i).moves[W + K - i] : nothing;
    }
    CCRN_UNROLL for (Index e = 0; e < kCarried; ++e) window.carried[K][e] = At(p + K).carried[e];
  }

  template <size_t... K>
  CCRN_INLINE void Open(Window& window, std::index_sequence<K...>) {
    (Admit<K>(window, 0), ...);
  }

  // Removes index 0 from a window with K other positions, and slides those up by one.
  template <Index K>
  static CCRN_INLINE void Pivot(Window& window, Tally<Pack>& tally) {
    Pack moves[K + 1], carried[kCarried], sums[2] = {window.carried[0][0], window.moves[0][1]};
    CCRN_UNROLL for (Index c = 1; c <= K; ++c) moves[c] = window.moves[0][c];
    CCRN_UNROLL for (Index e = 0; e < kCarried; ++e) carried[e] = window.carried[0][e];
    CCRN_UNROLL for (Index c = 2; c <= K; ++c) sums[c & 1] += moves[c];
    const Pack pivot = sums[0] + sums[1], inverse = 1.0 / pivot;
    tally.Note(pivot, carried[0] * inverse);
    CCRN_UNROLL for (Index r = 1; r <= K; ++r) {
      const Pack share = window.moves[r][0] * inverse;
      CCRN_UNROLL for (Index c = 1; c <= K; ++c) {
        if (c != r) window.moves[r - 1][c - 1] = window.moves[r][c] + share * moves[c];
      }
      CCRN_UNROLL for (Index e = 0; e < kCarried; ++e) {
        window.carried[r - 1][e] = window.carried[r][e] + share * carried[e];
      }
    }
  }

  static CCRN_INLINE Window Mirrored(const Window& window) {
    Window mirrored;
    CCRN_UNROLL for (Index r = 0, from = W - 1; r < W; ++r, --from) {
      CCRN_UNROLL for (Index c = 0; c < W; ++c) {
        if (c != r) mirrored.moves[r][c] = window.moves[from][W - 1 - c];
      }
      CCRN_UNROLL for (Index e = 0; e < kCarried; ++e) mirrored.carried[r][e] =
          window.carried[from][e];
    }
    return mirrored;
  }

  template <Index K>
  static CCRN_INLINE void Close(Window& window, Tally<Pack>& tally) {
    if constexpr (K > 0) {
      Pivot<K>(window, tally);
      Close<K - 1>(window, tally);
    }
  }

  Row* const ring_;
};

}  // namespace
}  // namespace ccrn
