// Linear algebra that a team shares, on the upper triangles of matrices padded with zeros.
#pragma once
#include "../team.h"
#include "small.h"

constexpr int TALL = 4, WIDE = 2 * LANES;

// `Σ_p a[p][i]·b[p][j]` for a tile of `i` and `j`, in registers.
struct Tile {
  Lanes at[TALL][2] = {};

  INLINE Tile(const double* a, int a_stride, double* b, int b_stride, int count) {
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

// Four rows of `U` where they cross the diagonal, on which it has reciprocals.
struct Corner {
  double a, ab, ac, ad, b, bc, bd, c, cd, d;

  INLINE static Corner read(const double* u, int s) {
    return {u[0],     u[1],     u[2],         u[3],         u[s + 1],
            u[s + 2], u[s + 3], u[2 * s + 2], u[2 * s + 3], u[3 * s + 3]};
  }
  INLINE void write(double* u, int s) const {
    u[0] = a, u[1] = ab, u[2] = ac, u[3] = ad, u[s + 1] = b, u[s + 2] = bc, u[s + 3] = bd;
    u[2 * s + 2] = c, u[2 * s + 3] = cd, u[3 * s + 3] = d;
  }
  INLINE void factor(Guard guard, const double* size) {
    a = guard.scale(a, size[0]), ab *= a, ac *= a, ad *= a;
    b = guard.scale(b - ab * ab, size[1]), bc = b * (bc - ab * ac), bd = b * (bd - ab * ad);
    c = guard.scale(c - ac * ac - bc * bc, size[2]), cd = c * (cd - ac * ad - bc * bd);
    d = guard.scale(d - ad * ad - bd * bd - cd * cd, size[3]);
  }
  template <class V>
  INLINE void forward(V* x) const {
    x[0] = a * x[0];
    x[1] = b * (x[1] - ab * x[0]);
    x[2] = c * (x[2] - ac * x[0] - bc * x[1]);
    x[3] = d * (x[3] - ad * x[0] - bd * x[1] - cd * x[2]);
  }
  INLINE void backward(double* x) const {
    x[3] = d * x[3];
    x[2] = c * (x[2] - cd * x[3]);
    x[1] = b * (x[1] - bd * x[3] - bc * x[2]);
    x[0] = a * (x[0] - ad * x[3] - ac * x[2] - ab * x[1]);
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
    Corner corner = Corner::read(rows + top, stride);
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
APART void substitute(const Team& team, double* factor, int order, int stride, double* vector) {
  order = rounded_up(order, TALL);
  double x[TALL];
  auto keep = [&](int top) {
    team.sync();
    for (int i = 0; i < TALL && team.leads(); i++) vector[top + i] = x[i];
  };
  for (int top = 0; top < order; top += TALL) {
    double* rows = factor + Word(top) * stride;
    for (int i = 0; i < TALL; i++) x[i] = vector[top + i];
    Corner::read(rows + top, stride).forward(x);
    for (int index : team.share((top + TALL) / LANES, order / LANES)) {
      double* u = rows + index * LANES;
      as_lanes(vector)[index] -=
          (x[0] * lanes_at(u) + x[1] * lanes_at(u + stride)) +
          (x[2] * lanes_at(u + 2 * stride) + x[3] * lanes_at(u + 3 * stride));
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
    Corner::read(rows + top, stride).backward(x);
    for (int j : team.share(LANES > 1 ? 0 : top)) {
      const double* u = factor + Word(j) * stride + top;
      vector[j] -= (x[0] * u[0] + x[1] * u[1]) + (x[2] * u[2] + x[3] * u[3]);
    }
    keep(top);
  }
  team.sync();
}

// `out = (UᵀU)⁻¹`, by way of the lower triangular `U⁻ᵀ` in `work`, whose columns are independent.
APART void invert(const Team& team, double* out, int out_stride, double* factor, double* work,
                  int order, int stride) {
  order = rounded_up(order, TALL);
  for (int top = 0; top < order; top += TALL) {
    const Corner corner = Corner::read(factor + top * stride + top, stride);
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
