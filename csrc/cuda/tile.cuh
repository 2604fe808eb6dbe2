// Tiles in shared memory, and their products, which are blocked in registers.
#pragma once

#include "cuda/rows.cuh"

namespace probsparse::cuda {

PROBSPARSE_DEVICE float4 zeros() { return {0, 0, 0, 0}; }
PROBSPARSE_DEVICE float4 times(float4 v, float x) { return {v.x * x, v.y * x, v.z * x, v.w * x}; }
PROBSPARSE_DEVICE float4 plus_times(float4 sum, float4 v, float x) {
  return {fmaf(v.x, x, sum.x), fmaf(v.y, x, sum.y), fmaf(v.z, x, sum.z), fmaf(v.w, x, sum.w)};
}
PROBSPARSE_DEVICE float plus_dot(float sum, float4 a, float4 b) {
  return fmaf(a.w, b.w, fmaf(a.z, b.z, fmaf(a.y, b.y, fmaf(a.x, b.x, sum))));
}

// The four spare columns put the same column of eight neighbouring rows in different banks.
template <int kRows, int kWidth>
struct alignas(16) Tile {
  float at[kRows][kWidth + 4];

  PROBSPARSE_DEVICE float4& four(int row, int column) {
    return *reinterpret_cast<float4*>(&at[row][column]);
  }

  // Row r becomes source[position(r)]. Returns whether this thread loaded only finite numbers.
  template <class Position>
  PROBSPARSE_DEVICE bool load(const Rows& source, Position position) {
    constexpr int kPerRow = kWidth / 4, kStep = kThreads / kPerRow, kEach = kRows / kStep;
    constexpr int kInFlight = kEach % 4 == 0 ? 4 : kEach % 3 == 0 ? 3 : kEach % 2 == 0 ? 2 : 1;
    static_assert(kRows % kStep == 0);
    const int first = thread() / kPerRow, column = thread() % kPerRow * 4;
    float poison = 0;
    with_format(source.dtype, [&](auto format) {
      using Format = decltype(format);
      const auto put = [&](int row, float4 v) {
        poison = plus_dot(poison, four(row, column) = v, zeros());
      };
      if (!source.vectorised) {
#pragma unroll 1
        for (int row = first; row < kRows; row += kStep) {
          put(row, source.load<Format>(position(row), column));
        }
        return;
      }
#pragma unroll 1
      for (int row = first; row < kRows; row += kInFlight * kStep) {
        typename Format::Vector raw[kInFlight];
#pragma unroll
        for (int i = 0; i < kInFlight; ++i) {
          raw[i] = source.load_vector<Format>(position(row + i * kStep), column);
        }
#pragma unroll
        for (int i = 0; i < kInFlight; ++i) put(row + i * kStep, widen<Format>(raw[i]));
      }
    });
    return poison == 0;
  }

  // Rows first, first + 1, ..., with zeros where `bits` is not set.
  PROBSPARSE_DEVICE bool load_run(const Rows& source, int first, unsigned bits) {
    return load(source, [=](int row) { return bits >> row & 1 ? first + row : -1; });
  }
};

// Scores in registers: at[i][j] is row team() + 16 i, column member() + 8 j.
template <int kRows, int kColumns>
struct Scores {
  static constexpr int kM = kRows / kTeams, kN = kColumns / kTeamSize;
  float at[kM][kN];

  // A B^T, over the first `depth` columns of each.
  template <int kWidth>
  PROBSPARSE_DEVICE Scores(Tile<kRows, kWidth>& a, Tile<kColumns, kWidth>& b, int depth) : at{} {
#pragma unroll 2
    for (int k = 0; k < depth; k += 4) {
      float4 right[kN];
#pragma unroll
      for (int j = 0; j < kN; ++j) right[j] = b.four(column(j), k);
#pragma unroll
      for (int i = 0; i < kM; ++i) {
        const float4 left = a.four(row(i), k);
#pragma unroll
        for (int j = 0; j < kN; ++j) at[i][j] = plus_dot(at[i][j], left, right[j]);
      }
    }
  }

  static PROBSPARSE_DEVICE int row(int i) { return team() + kTeams * i; }
  static PROBSPARSE_DEVICE int column(int j) { return member() + kTeamSize * j; }
};

// Sums of rows in registers: at[i][j] is row team() + 16 i, columns 4 (member() + 8 j) and on.
template <int kRows, int kWidth>
struct Sums {
  static constexpr int kM = kRows / kTeams, kN = kWidth / (4 * kTeamSize);
  float4 at[kM][kN] = {};

  static PROBSPARSE_DEVICE int row(int i) { return team() + kTeams * i; }
  static PROBSPARSE_DEVICE int column(int j) { return 4 * (member() + kTeamSize * j); }

  template <class Body>
  PROBSPARSE_DEVICE void for_each(Body body) {
#pragma unroll
    for (int i = 0; i < kM; ++i) {
#pragma unroll
      for (int j = 0; j < kN; ++j) body(i, column(j), at[i][j]);
    }
  }

  // Adds weight(row, k) * b[k] for k below `depth`, where wanted(i, k).
  template <int kDepth, class Weight, class Wanted>
  PROBSPARSE_DEVICE void add(Weight weight, Tile<kDepth, kWidth>& b, int depth, Wanted wanted) {
#pragma unroll 4
    for (int k = 0; k < depth; ++k) {
      float4 right[kN];
#pragma unroll
      for (int j = 0; j < kN; ++j) right[j] = b.four(k, column(j));
#pragma unroll
      for (int i = 0; i < kM; ++i) {
        if (!wanted(i, k)) continue;
        const float left = weight(row(i), k);
#pragma unroll
        for (int j = 0; j < kN; ++j) at[i][j] = plus_times(at[i][j], right[j], left);
      }
    }
  }

  template <int kDepth, class Weight>
  PROBSPARSE_DEVICE void add(Weight weight, Tile<kDepth, kWidth>& b, int depth) {
    add(weight, b, depth, [](int, int) { return true; });
  }

  // Writes rows first, first + 1, ... up to `stop`, with zeros where `bits` is not set.
  PROBSPARSE_DEVICE void store_run(const Rows& to, int first, int stop, unsigned bits,
                                   float factor) {
    with_format(to.dtype, [&](auto format) {
      for_each([&](int i, int column, float4 v) {
        to.store<decltype(format)>(first + row(i) < stop ? first + row(i) : -1, column,
                                   bits >> row(i) & 1 ? times(v, factor) : zeros());
      });
    });
  }
};

}  // namespace probsparse::cuda
