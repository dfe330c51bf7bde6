// Linear algebra that a team shares, on the upper triangles of matrices padded with zeros.
#pragma once
#include "call.h"
#include "small.h"

constexpr int WIDE = 2 * LANES;

// `Σ_p a[p][i]·b[p][j]` for a tile of `i` and `j`, in registers.
struct Tile {
  Lanes at[TALL][2] = {};

  INLINE Tile() {}
  INLINE Tile(const double* a, int a_stride, double* b, int b_stride, int count) {
    add(a, a_stride, b, b_stride, count);
  }

  INLINE void add(const double* a, int a_stride, double* b, int b_stride, int count) {
    for (int p = 0; p < count; p++, a += a_stride, b += b_stride) {
      const Lanes left = lanes_at(b), right = lanes_at(b + LANES);
      for (int i = 0; i < TALL; i++) at[i][0] += a[i] * left, at[i][1] += a[i] * right;
    }
  }

  INLINE void put(double* out, int stride) const {
    for (int i = 0; i < TALL; i++)
      lanes_at(out + i * stride) = at[i][0], lanes_at(out + i * stride + LANES) = at[i][1];
  }

  INLINE void add_to(double* out, int stride, double sign) const {
    for (int i = 0; i < TALL; i++) {
      lanes_at(out + i * stride) += sign * at[i][0];
      lanes_at(out + i * stride + LANES) += sign * at[i][1];
    }
  }
};

APART void clear_triangle(const Team& team, double* out, int order, int stride) {
  for (int top = 0; top < order; top += TALL) {
    double* rows = out + Word(top) * stride;
    for (int j : team.share(top / LANES, stride / LANES))
      for (int i = 0; i < TALL; i++) lanes_at(rows + i * stride + j * LANES) = Lanes{};
  }
  team.sync();
}

// `out += sign·rowsᵀ·rows`.
APART void add_gram(const Team& team, double* out, int out_stride, double sign, double* rows,
                    int stride, int count, int length) {
  team.tiles(length, length, TALL, WIDE, [=](int i, int j) {
    Tile(rows + i, stride, rows + j, stride, count)
        .add_to(out + Word(i) * out_stride + j, out_stride, sign);
  });
  team.sync();
}

// `TALL` rows of `U` where they cross the diagonal, on which it has reciprocals.
struct Corner {
  double u[TALL][TALL];

  INLINE Corner(const double* from, int stride) {
    UNROLLED for (int i = 0; i < TALL; i++) {
      UNROLLED for (int j = i; j < TALL; j++) u[i][j] = from[i * stride + j];
    }
  }
  INLINE void write(double* to, int stride) const {
    UNROLLED for (int i = 0; i < TALL; i++) {
      UNROLLED for (int j = i; j < TALL; j++) to[i * stride + j] = u[i][j];
    }
  }
  INLINE void factor(Guard guard, const double* size) {
    UNROLLED for (int i = 0; i < TALL; i++) {
      const double inverse = guard.inverse(u[i][i], size[i]);  // the next pivot waits for no root
      UNROLLED for (int k = i + 1; k < TALL; k++) {
        const double share = u[i][k] * inverse;
        UNROLLED for (int j = k; j < TALL; j++) u[k][j] -= share * u[i][j];
      }
      u[i][i] = root(inverse);
      UNROLLED for (int j = i + 1; j < TALL; j++) u[i][j] *= u[i][i];
    }
  }
  template <class V>
  INLINE void forward(V* x) const {
    UNROLLED for (int i = 0; i < TALL; i++) {
      UNROLLED for (int p = 0; p < i; p++) x[i] -= u[p][i] * x[p];
      x[i] *= u[i][i];
    }
  }
  INLINE void backward(double* x) const {
    UNROLLED for (int i = TALL - 1; i >= 0; i--) {
      UNROLLED for (int p = TALL - 1; p > i; p--) x[i] -= u[i][p] * x[p];
      x[i] *= u[i][i];
    }
  }
};

// Cholesky's method `UᵀU`, in place.
APART void factor(const Team& team, double* matrix, int order, int stride, Guard guard,
                  const double* size) {
  order = rounded_up(order, TALL);
  for (int top = 0; top < order; top += TALL) {
    double* rows = matrix + Word(top) * stride;
    for (int tile : team.share(top ? (order - top + WIDE - 1) / WIDE : 0)) {
      const int j = top + tile * WIDE;
      Tile(matrix + top, stride, matrix + j, stride, top).add_to(rows + j, stride, -1);
    }
    team.sync();
    Corner corner(rows + top, stride);
    corner.factor(guard, size + top);
    for (int vector : team.share((top + TALL) / LANES, order / LANES)) {
      const int j = vector * LANES;
      Lanes x[TALL];
      for (int i = 0; i < TALL; i++) x[i] = lanes_at(rows + i * stride + j);
      corner.forward(x);
      for (int i = 0; i < TALL; i++) lanes_at(rows + i * stride + j) = x[i];
    }
    team.sync();
    if (team.leads()) corner.write(rows + top, stride);
  }
  team.sync();
}

// `vector ← (UᵀU)⁻¹·vector`. Multiplying by an inverse would leave a residual that grows as 1/μ².
INLINE void substitute_alone(const Team& team, double* factor, int order, int stride,
                             double* vector) {
  order = rounded_up(order, TALL);
  double x[TALL];
  auto keep = [&](int top) {
    team.sync();
    for (int i = 0; i < TALL && team.leads(); i++) vector[top + i] = x[i];
  };
  for (int top = 0; top < order; top += TALL) {
    double* rows = factor + Word(top) * stride;
    for (int i = 0; i < TALL; i++) x[i] = vector[top + i];
    Corner(rows + top, stride).forward(x);
    for (int index : team.share((top + TALL) / LANES, order / LANES)) {
      double* u = rows + index * LANES;
      Lanes rest = as_lanes(vector)[index];
      for (int i = 0; i < TALL; i++) rest -= x[i] * lanes_at(u + i * stride);
      as_lanes(vector)[index] = rest;
    }
    keep(top);
  }
  team.sync();
  // On the way back, lanes sum along the rows of `U`, and a team shares out its columns.
  for (int top = order - TALL; top >= 0; top -= TALL) {
    double* rows = factor + Word(top) * stride;
    Lanes sums[TALL] = {};
    for (int j = order - LANES; LANES > 1 && j >= top + TALL; j -= LANES)
      for (int i = 0; i < TALL; i++)
        sums[i] += lanes_at(rows + i * stride + j) * lanes_at(vector + j);
    for (int i = 0; i < TALL; i++) x[i] = vector[top + i] - total(sums[i]);
    Corner(rows + top, stride).backward(x);
    for (int j : team.share(LANES > 1 ? 0 : top)) {
      const double* u = factor + Word(j) * stride + top;
      double rest = vector[j];
      for (int i = TALL - 1; i >= 0; i--) rest -= x[i] * u[i];
      vector[j] = rest;
    }
    keep(top);
  }
}

// The steps are short and many, so one warp takes them, and spares the rest its barriers.
APART void substitute(const Team& team, double* factor, int order, int stride, double* vector) {
  team.in_one_warp(
      [=](const Team& warp) { substitute_alone(warp, factor, order, stride, vector); });
}

// `out = (UᵀU)⁻¹`, by way of the lower triangular `U⁻ᵀ` in `work`, whose columns are independent.
APART void invert(const Team& team, double* out, int out_stride, double* factor, double* work,
                  int order, int stride) {
  order = rounded_up(order, TALL);
  for (int top = 0; top < order; top += TALL) {
    const Corner corner(factor + top * stride + top, stride);
    for (int index : team.share((top + TALL + WIDE - 1) / WIDE)) {
      const int j = index * WIDE, first = j & -TALL;
      const Tile tile(factor + first * stride + top, stride, work + first * stride + j, stride,
                      top - first);
      for (int half = 0; half < 2; half++) {
        const int column = j + half * LANES;
        Lanes x[TALL];
        for (int i = 0; i < TALL; i++) x[i] = -tile.at[i][half];
        if (column >= top && column < top + TALL) {
          Lanes columns;
          for (int l = 0; l < LANES; l++) lane(columns, l) = column - top + l;
          for (int i = 0; i < TALL; i++)
            x[i] = columns == filled<Lanes>(double(i)) ? filled<Lanes>(1.0) : Lanes{};
        }
        corner.forward(x);
        for (int i = 0; i < TALL; i++) lanes_at(work + (top + i) * stride + column) = x[i];
      }
    }
  }
  team.sync();
  for (int j = 0; j < order; j += WIDE) {
    const int first = j & -TALL;
    double* rows = work + first * stride;
    for (int index :
         team.share(j / WIDE % team.size,
                    j / WIDE % team.size + (least(j + WIDE, order) + TALL - 1) / TALL)) {
      const int i = (index - j / WIDE % team.size) * TALL;
      Tile(rows + i, stride, rows + j, stride, order - first)
          .put(out + Word(i) * out_stride + j, out_stride);
    }
  }
  team.sync();
}
