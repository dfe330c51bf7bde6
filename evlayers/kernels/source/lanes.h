// A vector of doubles that one thread works on: a SIMD register on a CPU, one double on a GPU.
#pragma once

using Word = long long;

#if defined(__CUDACC__)
#define INLINE __forceinline__
#define APART __noinline__
#define MATH(function) function
#define UNROLLED _Pragma("unroll")
#else
#define INLINE inline __attribute__((always_inline))
#define APART inline __attribute__((noinline))
#define MATH(function) __builtin_##function
#define UNROLLED _Pragma("GCC unroll 8")
#endif

#if defined(__CUDACC__)
#define LANES 1
using Lanes = double;
#else
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX2__)
#define LANES 4
#else
#define LANES 2
#endif
typedef double Lanes __attribute__((vector_size(8 * LANES)));
typedef double Two __attribute__((vector_size(16))), Four __attribute__((vector_size(32)));
#endif

constexpr int MOST_LANES = 8;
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

// `join` over the lanes, by halves.
template <class V, class Join>
INLINE double folded(V v, Join join) {
  if constexpr (width_of<V> == 1) return v;
#if LANES > 1
  else if constexpr (width_of<V> == 2) return join(v[0], v[1]);
  else if constexpr (width_of<V> == 4) return folded(join(Two{v[0], v[1]}, Two{v[2], v[3]}), join);
  else return folded(join(Four{v[0], v[1], v[2], v[3]}, Four{v[4], v[5], v[6], v[7]}), join);
#endif
}

template <class V>
INLINE double total(V value) {
  return folded(value, [](auto a, auto b) { return a + b; });
}

template <class V>
INLINE double largest(V value) {
  return folded(value, [](auto a, auto b) { return larger(a, b); });
}

// Ask for some doubles ahead of their use.
INLINE void prefetch(const double* start, int count) {
#if !defined(__CUDACC__)
  for (int i = 0; i < count + 7; i += 8) __builtin_prefetch(start + i);
#endif
}

// The vector that starts at an aligned address.
INLINE Lanes& lanes_at(double* start) { return *reinterpret_cast<Lanes*>(start); }
INLINE Lanes* as_lanes(double* start) { return reinterpret_cast<Lanes*>(start); }

INLINE constexpr Word rounded_up(Word count, Word unit) { return (count + unit - 1) / unit * unit; }
INLINE constexpr Word least(Word a, Word b) { return a < b ? a : b; }
INLINE constexpr Word most(Word a, Word b) { return a < b ? b : a; }
