// Linear algebra that one thread does alone, with a different matrix in each lane.
#pragma once
#include "../lanes.h"

template <int N>
struct Chunk {
  static constexpr int size = N;
};

// Rows are taken several at a time, so that their sums stay in registers and overlap.
template <int MOST = 8, class Work>
INLINE void in_chunks(int count, Work work) {
  int k = 0;
  if constexpr (LANES > 1 && MOST == 8)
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

// The same with one `take(t, sum)` for each `t`, which suits few rows, or much to do for each.
template <class Weight, class Take>
INLINE void combine_whole(const Lanes* rows, int count, int length, Weight weight, Take take) {
  in_chunks(length, [=](auto chunk, int t) {
    constexpr int N = decltype(chunk)::size;
    const Lanes* row = rows + t;
    Lanes sums[N] = {};
    for (int k = 0; k < count; k++, row += length) {
      const Lanes factor = weight(k);
      for (int i = 0; i < N; i++) sums[i] += factor * row[i];
    }
    for (int i = 0; i < N; i++) take(t + i, sums[i]);
  });
}

// The upper triangle of `out = left·rightᵀ`, for two matrices of `order` rows.
INLINE void multiply_rows(Lanes* out, const Lanes* left, const Lanes* right, int order,
                          int length) {
  int k = 0;
  for (; k + 3 <= order; k += 3) {
    in_chunks<4>(order - k, [&](auto chunk, int first) {
      constexpr int N = decltype(chunk)::size;
      const Lanes *a = left + k * length, *b = right + (k + first) * length;
      Lanes sums[3][N] = {};
      for (int t = 0; t < length; t++)
        for (int j = 0; j < N; j++)
          for (int i = 0; i < 3; i++) sums[i][j] += a[i * length + t] * b[j * length + t];
      for (int i = 0; i < 3; i++)
        for (int j = 0; j < N; j++) out[(k + i) * order + k + first + j] = sums[i][j];
    });
  }
  for (; k < order; k++)
    dots(
        right + k * length, length, order - k, length, [=](int t) { return left[k * length + t]; },
        [=](int l, Lanes sum) { out[k * order + k + l] = sum; });
}

// What is added to a pivot, whose diagonal was `size` before anything was subtracted from it.
struct Guard {
  double share, floor;
  template <class V>
  INLINE V inverse(V pivot, V size) const {
    return 1 / (larger(pivot, 0.0) + (share * size + floor));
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
    const Lanes scale = row[0] = root(guard.inverse(row[0], before));
    for (int j = 1; j < order - i; j++) row[j] *= scale;
  }
}

// `rows ← U⁻ᵀ·rows`, a few columns at a time, so that they stay in the nearest cache.
INLINE void forward_lanes(const Lanes* factor, int order, int pivots, Lanes* rows, int length) {
  in_chunks(length, [=](auto chunk, int t) {
    constexpr int N = decltype(chunk)::size;
    for (int k = 0; k < order; k++) {
      Lanes x[N], *const own = rows + k * length + t;
      const Lanes *earlier = rows + t, *weight = factor + k;
      for (int i = 0; i < N; i++) x[i] = own[i];
      for (int p = least(k, pivots); p > 0; p--, earlier += length, weight += order)
        for (int i = 0; i < N; i++) x[i] -= *weight * earlier[i];
      const Lanes scale = k < pivots ? factor[k * order + k] : filled<Lanes>(1.0);
      for (int i = 0; i < N; i++) own[i] = scale * x[i];
    }
  });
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
