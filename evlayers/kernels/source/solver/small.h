// Linear algebra that one thread does alone, with a different matrix in each lane.
#pragma once
#include "../lanes.h"

template <int N>
struct Chunk {
  static constexpr int size = N;
};

// Rows are taken several at a time, so that their sums stay in registers and overlap.
template <class Work>
INLINE void in_chunks(int count, Work work) {
  int k = 0;
  if constexpr (LANES > 1)
    for (; k + 8 <= count; k += 8) work(Chunk<8>{}, k);
  for (; k + 4 <= count; k += 4) work(Chunk<4>{}, k);
  if constexpr (LANES > 1)
    if (k + 2 <= count) work(Chunk<2>{}, k), k += 2;
  for (; k < count; k++) work(Chunk<1>{}, k);
}

// `take(k, Σ_t rows[k][t]·x(t))` for each row.
template <class X, class Take>
INLINE void dots(const Lanes* rows, int stride, int count, int length, X x, Take take) {
  in_chunks(count, [&](auto chunk, int k) {
    constexpr int N = decltype(chunk)::size, WAYS = N > 2 ? 1 : 2;
    const Lanes* row = rows + Word(k) * stride;
    Lanes sums[N][WAYS] = {};
    int t = 0;
    for (; t + WAYS <= length; t += WAYS) {
      for (int way = 0; way < WAYS; way++) {
        const Lanes value = x(t + way);
        for (int i = 0; i < N; i++) sums[i][way] += row[i * stride + t + way] * value;
      }
    }
    if (t < length) {
      for (int i = 0; i < N; i++) sums[i][0] += row[i * stride + t] * x(t);
    }
    for (int i = 0; i < N; i++) take(k + i, WAYS > 1 ? sums[i][0] + sums[i][WAYS - 1] : sums[i][0]);
  });
}

// `add(t, part)` with parts that sum to `Σ_k weight(k)·rows[k][t]`.
template <class Weight, class Add>
INLINE void combine(const Lanes* rows, int stride, int count, int length, Weight weight, Add add) {
  in_chunks(count, [&](auto chunk, int k) {
    constexpr int N = decltype(chunk)::size;
    const Lanes* row = rows + Word(k) * stride;
    Lanes weights[N];
    for (int i = 0; i < N; i++) weights[i] = filled<Lanes>(weight(k + i));
    for (int t = 0; t < length; t++) {
      Lanes sum = weights[0] * row[t];
      for (int i = 1; i < N; i++) sum += weights[i] * row[i * stride + t];
      add(t, sum);
    }
  });
}

// What is added to a pivot, whose diagonal was `size` before anything was subtracted from it.
struct Guard {
  double share, floor;
  template <class V>
  INLINE V scale(V pivot, V size) const {
    return 1 / root(larger(pivot, 0.0) + share * size + floor);
  }
};

// Cholesky's method `UᵀU` on the first `pivots` rows of an upper triangle. The diagonal gets its
// reciprocals, and further rows the Schur complement.
template <class Size>
INLINE void factor_lanes(Lanes* matrix, int order, int pivots, Guard guard, Size size) {
  for (int i = 0; i < order; i++) {
    Lanes* row = matrix + i * order + i;
    const Lanes before = size(i);
    combine(
        matrix + i, order, least(i, pivots), order - i,
        [&](int p) { return matrix[p * order + i]; }, [&](int j, Lanes part) { row[j] -= part; });
    if (i >= pivots) continue;
    const Lanes scale = row[0] = guard.scale(row[0], before);
    for (int j = 1; j < order - i; j++) row[j] *= scale;
  }
}

// `x ← (UᵀU)⁻¹·x`, where `x(i)` is a reference.
template <class X>
INLINE void solve_lanes(const Lanes* factor, int order, int pivots, X x) {
  for (int i = 0; i < pivots; i++) {
    const Lanes *row = factor + i * order, value = x(i) *= row[i];
    for (int j = i + 1; j < pivots; j++) x(j) -= row[j] * value;
  }
  for (int i = pivots - 1; i >= 0; i--) {
    const Lanes value = x(i) *= factor[i * order + i];
    for (int j = i - 1; j >= 0; j--) x(j) -= factor[j * order + i] * value;
  }
}

INLINE void invert_lanes(Lanes* inverse, const Lanes* factor, int order) {
  for (int i = 0; i < order; i++) {
    Lanes* row = inverse + i * order;
    for (int j = 0; j < order; j++) row[j] = filled<Lanes>(double(i == j));
    solve_lanes(factor, order, order, [&](int j) -> Lanes& { return row[j]; });
  }
}
