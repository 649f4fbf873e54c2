// The walk to the smallest root of x·(base + reward(x)) = target, which steps over none.
//
// With u the logarithm of the ratio of the two modes' weights, the equation is `rise` = 0 for a
// ratio of two log-convex functions of u: `rise` is the logarithm of the ratio, and `level` that of
// its denominator. So secants bound `rise` between any two solved points. docs/kernel.md has the
// proof, and ccrn_kernels/xla/smallest_root.py is the same walk. A point that is not there is all
// NaN.
#pragma once

#include "averages.h"

namespace ccrn {
namespace {

// The first mode's, over all states.
inline double MostReward(const Problem& problem, const Chains<double>& chain) {
  const LaneRows<double> choices(problem.operands[kChoices], chain);
  const Index count = problem.band.count;
  double most = 0;
  for (Index state = 0; state < problem.band.states; ++state) {
    const double *reward = problem.table + 2 * (state * (count + 2) + count), yes = choices[state];
    most = Greater(yes * reward[0] + (1 - yes) * reward[1], most);
  }
  return most;
}

// Each lane walks alone, and takes the next chain as soon as it is done.
template <class V>
class Walk {
 public:
  explicit Walk(const Band& band) : states_(band.states), rounding_(band.states * band.width) {}

  void Begin(Index lane, const Problem& problem, const Chains<double>& chain) {
    const auto operand = [&](Index k) { return Scalars(problem.operands[k], chain); };
    SetLane(cap_, lane, operand(kCap)), SetLane(base_, lane, operand(kBase));
    SetLane(target_, lane, operand(kTarget)), SetLane(end_, lane, operand(kEnd));
    const double earliest = operand(kTarget) / (operand(kBase) + MostReward(problem, chain));
    SetLane(trial_, lane, Lesser(Greater(earliest, operand(kStart)), operand(kEnd)));
    SetLane(rounds_, lane, 0);
  }

  CCRN_INLINE void Weights(V* weights) const {
    weights[0] = trial_, weights[1] = Lesser(cap_, 1.0 - trial_);
  }

  // Takes the solution at the trial, clears what it can, and picks the next trial.
  CCRN_INLINE void Advance(const Averages<V>& averages) {
    if (const Mask<V> fresh = rounds_ == 0.0; Any(fresh)) Forget(fresh);
    rounds_ += 1.0;
    const Point fresh = Measure(averages);
    const Mask<V> second = fresh.x > ahead_.x, third = fresh.x > beyond_.x;
    Point furthest = Pick(third, fresh, beyond_);
    beyond_ = Pick(second, Pick(third, beyond_, fresh), ahead_);
    ahead_ = Pick(second, ahead_, fresh);
    for (int step = 0; step < 2; ++step) {
      const Mask<V> clear = Clear();
      if (!Any(clear)) break;
      before_ = Pick(clear, reached_, before_), reached_ = Pick(clear, ahead_, reached_);
      ahead_ = Pick(clear, beyond_, ahead_), beyond_ = Pick(clear, furthest, beyond_);
      furthest = Pick(clear, Absent(), furthest);
    }
    trial_ = NextTrial(fresh);
    earlier_ = last_, last_ = fresh;
  }

  CCRN_INLINE Mask<V> Done() const {
    return ((reached_.residual < -1.0) & (reached_.x < end_) & (rounds_ < kMostRounds)) == 0;
  }

  void Store(Index lane, const Result* results, Index chain) const {
    const double residual = Lane(reached_.residual, lane), x = Lane(reached_.x, lane);
    const bool none = residual < -1 && x >= Lane(end_, lane), resolved = none || residual >= -1;
    results[0].data[chain] = resolved ? x : kNaN;
    results[1].data[chain] = resolved ? Lane(reached_.first, lane) : kNaN;
    results[2].data[chain] = resolved ? Lane(reached_.second, lane) : kNaN;
    results[3].data[chain] = !none;
  }

 private:
  static constexpr double kTolerance = 2e-15;   // of the residual, relative to the target
  static constexpr double kResolution = 1e-14;  // of x, relative
  static constexpr double kLongestStep = 8;
  static constexpr double kCaution = 9;  // with 8, an evenly curved `level` would only just clear
  static constexpr double kMostRounds = 1e6;

  struct Point {
    V x, first, second;
    V residual;  // in units of the tolerance
    V u, rise, level;
  };

  static CCRN_INLINE Point Absent() {
    const V none = Filled<V>(kNaN);
    return {none, none, none, none, none, none, none};
  }

  static CCRN_INLINE Point Pick(Mask<V> c, const Point& a, const Point& b) {
    return {
        c ? a.x : b.x, c ? a.first : b.first, c ? a.second : b.second, c ? a.residual : b.residual,
        c ? a.u : b.u, c ? a.rise : b.rise,   c ? a.level : b.level};
  }

  CCRN_INLINE void Forget(Mask<V> lanes) {
    for (Point* point : {&before_, &reached_, &ahead_, &beyond_, &last_, &earlier_}) {
      *point = Pick(lanes, Absent(), *point);
    }
    curvature_ = lanes ? Filled<V>(states_ / 2) : curvature_, noise_ = lanes ? V{} : noise_;
  }

  CCRN_INLINE V OtherWeight(V x) const { return Greater(Lesser(cap_, 1.0 - x), Filled<V>(1e-200)); }

  CCRN_INLINE Point Measure(const Averages<V>& averages) {
    const V x = trial_, first = averages.rewards[0], other = OtherWeight(x);
    const V common = cap_ < 1.0 ? V{} : Lesser(base_, target_);
    const V above = x * (first + (base_ - common));
    const V below = target_ * (1.0 - x) + (target_ - common) * x;
    const V shift = states_ * Log(other);
    noise_ = Greater(0x1p-52 * (Abs(averages.log_z) - shift + rounding_), noise_);
    const V residual = (x * (base_ + first) - target_) / (kTolerance * target_ + 1e-307);
    return {x,
            first,
            averages.rewards[1],
            residual,
            Log(x / other),
            Log(above / below + 1e-300),
            averages.log_z - shift + Log(below)};
  }

  // Whether the walk may go on to the point ahead, since no root lies before it.
  CCRN_INLINE Mask<V> Clear() const {
    const V span = ahead_.u - reached_.u, climb = ahead_.level - reached_.level;
    // How far a neighbouring secant can fall below the chord, at the far end.
    const auto slack = [&](V turn, V ratio) {
      return Lesser(Greater(turn, V{}) + 2.0 * noise_ * (1.0 + ratio), states_ * span);
    };
    const V left = span / (reached_.u - before_.u), right = span / (beyond_.u - ahead_.u);
    const V from_left = slack(climb - (reached_.level - before_.level) * left, left);
    const V from_right = slack((beyond_.level - ahead_.level) * right - climb, right);
    const V share = from_right / (from_left + from_right);
    const V peak = reached_.rise + share * (ahead_.rise - reached_.rise + from_left);
    const Mask<V> proved = (peak <= 4.0 * noise_) & (ahead_.residual <= 1.0);
    const Mask<V> adjacent = ahead_.x - reached_.x <= kResolution * reached_.x;
    return (reached_.x != reached_.x) | ((proved | adjacent) & (reached_.residual < -1.0));
  }

  CCRN_INLINE void NoteCurvature(const Point& fresh) {
    const V near = 1.0 / (fresh.u - last_.u), far = 1.0 / (last_.u - earlier_.u);
    const V span = 1.0 / (fresh.u - earlier_.u);
    const V turn = (fresh.level - last_.level) * near - (last_.level - earlier_.level) * far;
    const V seen = 2.0 * (turn * span - 2.0 * noise_ * (Abs(near) + Abs(far)) * Abs(span));
    curvature_ = Abs(seen) < kInfinity ? Greater(seen, V{}) : curvature_;
  }

  // As far as is likely to clear, or to where the root seems to be. The proof needs neither.
  CCRN_INLINE V NextTrial(const Point& fresh) {
    NoteCurvature(fresh);
    const V none = Filled<V>(kNaN), endless = Filled<V>(kInfinity);
    const Mask<V> past = ahead_.residual > 1.0;
    // A lone point ahead waits for a neighbour beyond it. Otherwise its interval has to be split.
    const Mask<V> waiting = (ahead_.x < end_) & (beyond_.x != beyond_.x) & (past == 0);
    const Point origin = Pick(waiting, ahead_, reached_);
    const V low = origin.u - fresh.u, high = (waiting ? none : ahead_.u) - fresh.u;

    const V run = (fresh.u - last_.u) / (fresh.rise - last_.rise), secant = -fresh.rise * run;
    const V turn = run - (last_.u - earlier_.u) / (last_.rise - earlier_.rise);
    const V correction = turn / (fresh.rise - earlier_.rise) * fresh.rise * last_.rise;
    V guess = Abs(correction) < 0.5 * Abs(secant) ? secant + correction : secant;
    guess = last_.x != last_.x ? -fresh.rise : guess;
    const Mask<V> closing = past & ((Abs(fresh.rise) > 0.5 * Abs(last_.rise)) == 0);
    const V limit = (closing & (guess > low) & (guess < high)) ? endless : 0.5 * (low + high);
    guess = Lesser(limit, guess > low ? guess : endless);

    const V margin = Abs(origin.rise), slope = Greater(1.0 / run, V{});
    const V reach = 4.0 * margin / (slope + Sqrt(slope * slope + kCaution * curvature_ * margin));
    V step = Lesser(guess, low + Lesser(reach, Filled<V>(kLongestStep)));
    // A root that waits needs its neighbour far enough off to show a slope.
    step = (waiting & (ahead_.residual >= -1.0)) ? low + (ahead_.u - reached_.u) / 16.0 : step;

    const V ratio = fresh.x / OtherWeight(fresh.x) * RoughExp(step);
    V x = Lesser(ratio / (1.0 + ratio), ratio * Greater(cap_, Filled<V>(1e-200)));
    x = Lesser((waiting ? none : ahead_.x) * (1 - kResolution / 2), x);
    return Lesser(Greater(x, origin.x * (1 + kResolution / 4)), end_);
  }

  // Exact to rounding for short steps, and to a part in a thousand up to the longest.
  static CCRN_INLINE V RoughExp(V step) {
    const V y = step / 16.0, even = 1.0 + y * y * (1.0 / 12);
    V growth = y / (even - 0.5 * y);
    CCRN_UNROLL for (int doubling = 0; doubling < 4; ++doubling) growth *= 2.0 + growth;
    return 1.0 + growth;
  }

  const double states_, rounding_;
  V cap_ = {}, base_ = {}, target_ = {}, end_ = {}, trial_ = {}, rounds_ = {};
  Point before_ = {}, reached_ = {}, ahead_ = {}, beyond_ = {};  // no root lies before `reached_`
  Point last_ = {}, earlier_ = {};                               // the two solved most recently
  V curvature_ = {};                                             // of `level`, as last seen
  V noise_ = {};  // the most that rounding has moved `level`
};

template <class V>
void SolveSmallestRoot(const Problem& problem, const Share& share) {
  Averager<V> averager(problem, share.scratch, true);
  Walk<V> walk(problem.band);
  Chains<V> chains(share, 0);
  Index next = chains.count, walking = chains.count;
  bool idle[kLanesOf<V>];
  for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
    walk.Begin(lane, problem, Chains<double>(share, Min(lane, next - 1)));
    idle[lane] = lane >= chains.count;
  }
  while (walking) {
    V weights[2];
    walk.Weights(weights);
    for (Index lane = 0; lane < kLanesOf<V>; ++lane) {
      if (idle[lane]) SetLane(weights[0], lane, kNaN);  // which no test doubts
    }
    walk.Advance(averager(chains, weights));
    const Mask<V> done = walk.Done();
    for (Index lane = 0; Any(done) && lane < kLanesOf<V>; ++lane) {
      if (idle[lane] || !Lane(done, lane)) continue;
      walk.Store(lane, problem.results, chains[lane]);
      if ((idle[lane] = next == share.count)) {
        --walking;
        continue;
      }
      chains[lane] = share.chains[next];
      walk.Begin(lane, problem, Chains<double>(share, next++));
      PrefetchChoices<double>(problem, share, next + 1);
    }
  }
}

}  // namespace
}  // namespace ccrn
