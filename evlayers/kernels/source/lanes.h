// A vector of doubles that one thread works on: a SIMD register on a CPU, one double on a GPU.
#pragma once

using Word = long long;

#if defined(__CUDACC__)
#define INLINE __forceinline__
#define APART __noinline__
#define MATH(function) function
#else
#define INLINE inline __attribute__((always_inline))
#define APART inline __attribute__((noinline))
#define MATH(function) __builtin_##function
#endif

#if defined(__CUDACC__)
#define LANES 1
using Lanes = double;
#else
#if defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double Lanes __attribute__((vector_size(8 * LANES)));
#endif

constexpr double HUGE_NUMBER = 1e300;

// The rest takes a double or Lanes alike.
template <class V>
constexpr int width_of = sizeof(V) / sizeof(double);

template <class V>
INLINE double& lane(V& value, int index) {
  return reinterpret_cast<double*>(&value)[index];
}

template <class V, class Function>
INLINE V each(V value, Function function) {
  if constexpr (width_of<V> == 1) {
    return function(value);
  } else {
    for (int i = 0; i < width_of<V>; i++) value[i] = function(value[i]);
    return value;
  }
}

template <class V, class Number>
INLINE V filled(Number value) {
  return value - V{};
}

// Both give their second argument where the first is not a number.
template <class V, class Number>
INLINE V larger(V a, Number b) {
  return a > filled<V>(b) ? a : filled<V>(b);
}

template <class V, class Number>
INLINE V smaller(V a, Number b) {
  return a < filled<V>(b) ? a : filled<V>(b);
}

template <class V>
INLINE V only(V mask, V value) {
  return mask > V{} ? value : V{};
}

template <class V>
INLINE V magnitude(V value) {
  return larger(-value, value);
}

template <class V>
INLINE V root(V value) {
  return each(value, [](double x) { return MATH(sqrt)(x); });
}

template <class V>
INLINE V logarithm(V value) {
  return each(value, [](double x) { return MATH(log)(x); });
}

template <class V>
INLINE V exponential(V value) {
  return each(value, [](double x) { return MATH(exp)(x); });
}

template <class V>
INLINE double total(V value) {
  if constexpr (width_of<V> == 1) return value;
  else if constexpr (width_of<V> == 2) return value[0] + value[1];
  else return (value[0] + value[2]) + (value[1] + value[3]);
}

template <class V>
INLINE double largest(V value) {
  if constexpr (width_of<V> == 1) return value;
  else if constexpr (width_of<V> == 2) return larger(value[0], value[1]);
  else return larger(larger(value[0], value[2]), larger(value[1], value[3]));
}

// The vector that starts at an aligned address.
INLINE Lanes& lanes_at(double* start) { return *reinterpret_cast<Lanes*>(start); }
INLINE Lanes* as_lanes(double* start) { return reinterpret_cast<Lanes*>(start); }

INLINE constexpr Word rounded_up(Word count, Word unit) { return (count + unit - 1) / unit * unit; }
INLINE constexpr Word least(Word a, Word b) { return a < b ? a : b; }
INLINE constexpr Word most(Word a, Word b) { return a < b ? b : a; }
