// Elementwise functions of doubles and of packs.
#pragma once

#include <cmath>

#include "lanes.h"

namespace ccrn {
namespace {

typedef uint64_t PackBits __attribute__((vector_size(8 * kLanes)));
template <class V>
using Bits = std::conditional_t<kLanesOf<V> == 1, uint64_t, PackBits>;

template <class To, class From>
CCRN_INLINE To Reinterpret(From from) {
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

template <class V>
CCRN_INLINE Bits<V> BitsOf(V value) {
  return Reinterpret<Bits<V>>(value);
}

template <class V>
CCRN_INLINE V Filled(double value) {
  return value - V{};
}

constexpr double kNaN = __builtin_nan(""), kInfinity = __builtin_inf();
constexpr double kLog2 = 0.6931471805599453;
constexpr uint64_t kFraction = (uint64_t{1} << 52) - 1;

// Both give b if a is NaN.
template <class V>
CCRN_INLINE V Lesser(V a, V b) {
  return a < b ? a : b;
}
template <class V>
CCRN_INLINE V Greater(V a, V b) {
  return a > b ? a : b;
}

template <class V>
CCRN_INLINE V Abs(V value) {
  return Reinterpret<V>(BitsOf(value) & ~(uint64_t{1} << 63));
}

CCRN_INLINE double Sqrt(double value) { return __builtin_sqrt(value); }
CCRN_INLINE Pack Sqrt(Pack value) {
  CCRN_UNROLL for (Index lane = 0; lane < kLanes; ++lane) value[lane] = Sqrt(value[lane]);
  return value;
}

CCRN_INLINE double Sum(Pack values) {
  CCRN_UNROLL for (Index half = kLanes / 2; half > 0; half /= 2) {
    CCRN_UNROLL for (Index lane = 0; lane < half; ++lane) values[lane] += values[lane + half];
  }
  return values[0];
}

CCRN_INLINE bool Any(bool condition) { return condition; }
CCRN_INLINE bool Any(decltype(Pack{} < Pack{}) condition) {
  int64_t any = 0;
  CCRN_UNROLL for (Index lane = 0; lane < kLanes; ++lane) any |= condition[lane];
  return any;
}

template <class V>
CCRN_INLINE bool AnyAbove(V values, double limit) {
  return Any(values > limit);
}

// In each lane, `above` if that of `values` is above the limit, and `otherwise` if not.
template <class V>
CCRN_INLINE V IfAbove(V values, double limit, V above, V otherwise) {
  return values > limit ? above : otherwise;
}

// Of a whole number below 2^52.
template <class V>
CCRN_INLINE V ToDouble(Bits<V> whole) {
  return Reinterpret<V>(whole | BitsOf(0x1p52)) - 0x1p52;
}

// Of a positive, normal number: log m = 2·atanh((m - 1) / (m + 1)), for m from √½ to √2.
template <class V>
CCRN_INLINE V Log(V value) {
  const uint64_t root_half = BitsOf(0.7071067811865476);
  const Bits<V> shifted = BitsOf(value) + (BitsOf(1.0) - root_half);
  const V m = Reinterpret<V>((shifted & kFraction) + root_half);
  const V s = (m - 1.0) / (m + 1.0), s2 = s * s, s4 = s2 * s2;
  V even = {}, odd = {};
  CCRN_UNROLL for (int k = 17; k > 0; k -= 4) {
    even = even * s4 + 2.0 / k, odd = odd * s4 + 2.0 / (k + 2);
  }
  return (ToDouble<V>(shifted >> 52) - 1023.0) * kLog2 + s * (even + s2 * odd);
}

// A product of positive, normal numbers, however many.
template <class V>
class Product {
 public:
  CCRN_INLINE void operator*=(V factor) {
    const Bits<V> bits = BitsOf(mantissa_ * factor);
    exponent_ += bits >> 52, bias_ += 1023;
    mantissa_ = Reinterpret<V>((bits & kFraction) | BitsOf(1.0));
  }

  // At most log 2 below the logarithm.
  CCRN_INLINE V RoughLogarithm() const { return (ToDouble<V>(exponent_) - double(bias_)) * kLog2; }
  CCRN_INLINE V Logarithm() const { return Log(mantissa_) + RoughLogarithm(); }

 private:
  V mantissa_ = Filled<V>(1);
  Bits<V> exponent_ = {};
  Index bias_ = 0;
};

}  // namespace
}  // namespace ccrn
