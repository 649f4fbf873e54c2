// Functions that work lane by lane, on a double or a Pack, with no branch.
#pragma once

#include <cmath>

#include "lanes.h"

namespace ccrn {
namespace {

constexpr double kNaN = __builtin_nan("");
constexpr double kInfinity = __builtin_inf();
constexpr double kLog2 = 0.6931471805599453;

// From the top, a double has a sign bit, an exponent with a bias added, and a fraction.
constexpr int kSignShift = 63;
constexpr int kExponentShift = 52;
constexpr Index kExponentBias = 1023;
constexpr uint64_t kSignBit = uint64_t{1} << kSignShift;
constexpr uint64_t kFractionBits = (uint64_t{1} << kExponentShift) - 1;

// An unsigned integer of 64 bits for each lane of a V.
typedef uint64_t PackBits __attribute__((vector_size(sizeof(Pack))));
template <class V>
using Bits = std::conditional_t<kLanesOf<V> == 1, uint64_t, PackBits>;

// The value of another type that has the same bits.
template <class To, class From>
CCRN_INLINE To Reinterpret(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <class V>
CCRN_INLINE Bits<V> BitsOf(V value) {
  return Reinterpret<Bits<V>>(value);
}

// The value on every lane. Unlike adding 0, subtracting it changes nothing and is compiled away.
template <class V>
CCRN_INLINE V Filled(double value) {
  return value - V{};
}

// The minimum, or b if either is NaN. So an `a` that may be missing is ignored.
template <class V>
CCRN_INLINE V Lesser(V a, V b) {
  return a < b ? a : b;
}

// The maximum, or b if either is NaN.
template <class V>
CCRN_INLINE V Greater(V a, V b) {
  return a > b ? a : b;
}

template <class V>
CCRN_INLINE auto IsNaN(V value) {
  return value != value;
}

template <class V>
CCRN_INLINE V Abs(V value) {
  return Reinterpret<V>(BitsOf(value) & ~kSignBit);
}

CCRN_INLINE double Sqrt(double value) { return __builtin_sqrt(value); }
CCRN_INLINE Pack Sqrt(Pack value) {
  CCRN_UNROLL for (Index lane = 0; lane < kLanes; ++lane) value[lane] = Sqrt(value[lane]);
  return value;
}

// The sum of the lanes, taken in pairs.
CCRN_INLINE double Sum(Pack values) {
  CCRN_UNROLL for (Index half = kLanes / 2; half > 0; half /= 2) {
    CCRN_UNROLL for (Index lane = 0; lane < half; ++lane) values[lane] += values[lane + half];
  }
  return values[0];
}

// Whether a condition holds on some lane.
CCRN_INLINE bool Any(bool condition) { return condition; }
CCRN_INLINE bool Any(Mask<Pack> condition) {
  int64_t any = 0;
  CCRN_UNROLL for (Index lane = 0; lane < kLanes; ++lane) any |= condition[lane];
  return any != 0;
}

// The next two are functions so that the numbers of extended.h can have them too.

template <class V>
CCRN_INLINE bool AnyAbove(V values, double limit) {
  return Any(values > limit);
}

// In each lane, `above` if that of `values` is above the limit, and `otherwise` if not.
template <class V>
CCRN_INLINE V IfAbove(V values, double limit, V above, V otherwise) {
  return values > limit ? above : otherwise;
}

// The greatest power of two that is at most a positive, normal number.
template <class V>
CCRN_INLINE V PowerOfTwoBelow(V value) {
  return Reinterpret<V>(BitsOf(value) & ~kFractionBits);
}

// A whole number n below 2^52, as a double. With n as its fraction, 2^52 becomes 2^52 + n.
template <class V>
CCRN_INLINE V ToDouble(Bits<V> whole) {
  return Reinterpret<V>(whole | BitsOf(0x1p52)) - 0x1p52;
}

// The natural logarithm of a positive, normal number.
//
// The number is m·2^e, with m from √½ to √2. With s = (m - 1) / (m + 1),
//   log m = 2·atanh s = s·(2 + 2s²/3 + 2s⁴/5 + ... + 2s¹⁸/19), to rounding.
template <class V>
CCRN_INLINE V Log(V value) {
  // This shift makes the exponent step up at √2 in place of 2.
  const uint64_t root_half = BitsOf(0.7071067811865476);
  const Bits<V> shifted = BitsOf(value) + (BitsOf(1.0) - root_half);
  const V m = Reinterpret<V>((shifted & kFractionBits) + root_half);

  const V s = (m - 1.0) / (m + 1.0);
  const V s2 = s * s;
  const V s4 = s2 * s2;
  // Horner's rule on alternate terms, since the two halves need not wait for each other.
  V even_terms = {};
  V odd_terms = {};
  CCRN_UNROLL for (int k = 17; k > 0; k -= 4) {
    even_terms = even_terms * s4 + 2.0 / k;
    odd_terms = odd_terms * s4 + 2.0 / (k + 2);
  }
  const V e = ToDouble<V>(shifted >> kExponentShift) - double{kExponentBias};
  return e * kLog2 + s * (even_terms + s2 * odd_terms);
}

// A product of positive, normal numbers, however many. It begins as 1, and is held as a mantissa
// from 1 to 2 and a sum of exponents, so it cannot overflow or underflow.
template <class V>
class Product {
 public:
  CCRN_INLINE void operator*=(V factor) {
    const Bits<V> bits = BitsOf(mantissa_ * factor);
    biased_exponent_ += bits >> kExponentShift;
    bias_ += kExponentBias;
    mantissa_ = Reinterpret<V>((bits & kFractionBits) | BitsOf(1.0));
  }

  // The logarithm without that of the mantissa, so at most log 2 too low.
  CCRN_INLINE V RoughLogarithm() const {
    return (ToDouble<V>(biased_exponent_) - double(bias_)) * kLog2;
  }

  CCRN_INLINE V Logarithm() const { return Log(mantissa_) + RoughLogarithm(); }

 private:
  V mantissa_ = Filled<V>(1);
  Bits<V> biased_exponent_ = {};
  Index bias_ = 0;
};

}  // namespace
}  // namespace ccrn
