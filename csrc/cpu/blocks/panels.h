// The exact kernels hold a query in each lane, and call a few vectors of them a panel. Scores are
// then [keys, queries]. So no maximum or sum crosses the lanes, and no key is transposed.
#pragma once

#include <vector>

#include "cpu/blocks/chunk.h"
#include "cpu/blocks/key_run.h"
#include "cpu/blocks/operands.h"
#include "cpu/dropout.h"

namespace probsparse::PROBSPARSE_ISA {

template <class Real>
constexpr int kPanel = kBlockVectors * kLanes<Real>;

// Chunks of about `rows` rows, in whole panels of each head.
template <class Real>
Chunks chunks_of_panels(const BlocksProblem& p, int64_t rows) {
  const int64_t panel_of_each = p.key.group * kPanel<Real>;
  return Chunks(p, std::max<int64_t>(rows / panel_of_each, 1) * panel_of_each);
}

// The scores of some of a tile's keys with some of a panel's queries.
struct Part {
  int64_t panel;
  int64_t row, lane, lanes;  // the first query's place in the chunk and in the panel
  int64_t rank, key, keys;   // the first key's place among all keys and in the tile
  bool masked;               // some of the queries do not see some of the keys
};

template <class Real, Product kProduct>
class Panels {
 public:
  static constexpr int kW = kLanes<Real>, kWidth = kPanel<Real>, kHalf = kWidth / 2;

  Panels(const AttendBlocksProblem& p, const Chunks& chunks)
      : most(ceil_div(chunks.rows, kWidth)),
        p_(p),
        chunks_(chunks),
        dropout_(p.dropout),
        start_(room()),
        reach_(room()),
        streams_(p.seed ? room() : 0),
        halves_(2 * most),
        spare_(kWidth, std::max(p.key_dim, p.value_dim)) {}

  void begin(const Task& task) {
    task_ = task, rows_ = task.heads * (task.stop - task.start), count = ceil_div(rows_, kWidth);
    std::fill(start_.begin(), start_.end(), 0);
    std::fill(reach_.begin(), reach_.end(), 0);
    std::fill(halves_.begin(), halves_.end(), Bounds{});
    chunks_.for_rows(task, [&](int64_t row, int64_t query, int64_t flat) {
      const int32_t start = start_[row] = p_.start_of(query), reach = reach_[row] = p_.reach[query];
      if (start < reach) halves_[row / kHalf].add({start, reach, start, reach});
      if (!p_.seed) return;
      streams_[row] = Dropout::row_stream(*p_.seed, flat / p_.query_length, flat % p_.query_length);
    });
  }

  // A padded query or a spare lane sees no key. It is computed with the others, as zeros.
  bool is_blind(int64_t row) const { return start_[row] >= reach_[row]; }

  void load(const Tensor& tensor, int64_t dim, Real factor, const Matrix<Real>& rows) const {
    load_chunk<Real>(tensor, dim, task_, rows, factor);
    clear_blind(rows);
  }

  // A matrix for each panel, with a row for each of a query's `columns`.
  Matrix<Real> new_columns(int64_t columns) const {
    return Matrix<Real>(most * round_up(columns, kW), kWidth);
  }
  static Real* of_panel(const Matrix<Real>& all, int64_t columns, int64_t panel) {
    return all[panel * round_up(columns, kW)];
  }

  void transpose(const Matrix<Real>& rows, int64_t dim, const Matrix<Real>& to) const {
    using Operands = PROBSPARSE_ISA::Operands<Real, kProduct>;
    for (int64_t i = 0; i < count; ++i) {
      Operands::transposed(as_rows(rows, i * kWidth, lanes(i), dim),
                           of_panel(to, Operands::terms(dim), i), kWidth, spare_);
    }
  }

  // It passes through `rows`.
  void store(const Matrix<Real>& columns, const Matrix<Real>& rows, const Tensor& tensor,
             int64_t dim, Real factor) const {
    for (int64_t i = 0; i < count; ++i) {
      load_transposed(as_rows(columns, i * rows.width, dim, lanes(i)), rows[i * kWidth],
                      rows.width);
    }
    clear_blind(rows);
    store_chunk<Real>(tensor, dim, task_, rows, factor);
  }

  // Calls body(tile, the next tile) for each run of `size` keys of which a query may see any.
  template <class Body>
  void for_tiles(int64_t size, Body&& body) const {
    Bounds all;
    for (const Bounds& half : halves_) all.add(half);
    const auto tile_at = [&](int64_t first) {
      return KeyRun(p_, task_, first, std::clamp<int64_t>(all.reach - first, 0, size));
    };
    for (KeyRun next = tile_at(all.start / size * size); next.count;) {
      const KeyRun tile = std::exchange(next, tile_at(next.first + size));
      body(tile, next);
    }
  }

  // Calls body(part) for the scores in a tile that any query sees. On a causal diagonal, the second
  // half of a panel goes on alone.
  template <class Body>
  void for_parts(const KeyRun& tile, Body&& body) const {
    for (int64_t panel = 0; panel < count; ++panel) {
      const auto take = [&](int64_t first, int64_t stop, int64_t lane, const Bounds& bounds) {
        first = std::max(tile.first, first / 2 * 2);  // keys may travel in pairs
        stop = round_up(std::min(tile.first + tile.count, stop), 2);
        if (first >= stop) return;
        body(Part{panel, panel * kWidth + lane, lane, lanes(panel) - lane, first,
                  first - tile.first, stop - first,
                  first < bounds.latest_start || stop > bounds.least_reach});
      };
      const Bounds &early = halves_[2 * panel], &late = halves_[2 * panel + 1];
      Bounds both = early;
      both.add(late);
      const int64_t split = round_up(early.reach, 2);
      const bool alone = late.reach - split >= kHalf / 2 && split > both.start;
      take(both.start, alone ? split : both.reach, 0, both);
      if (alone) take(split, late.reach, kHalf, late);
    }
  }

  // Tells which of a vector of queries see the key of a rank.
  struct Seen {
    PROBSPARSE_INLINE Mask<Real> operator()(int32_t rank) const {
      return __builtin_convertvector(uint32_t(rank) - start < count, Mask<Real>);
    }
    PerLane<uint32_t, Real> start, count;
  };

  // These two are for the vector of queries from `row` on.
  PROBSPARSE_INLINE Seen seen_by(int64_t row) const {
    return {lanes_of(start_, row), lanes_of(reach_, row) - lanes_of(start_, row)};
  }
  PROBSPARSE_INLINE Vec<Real> drop(Vec<Real> weights, int64_t row, uint32_t rank) const {
    const auto draws = Dropout::draw(lanes_of(streams_, row), rank + PerLane<uint32_t, Real>{});
    return drop_by<Real>(weights, dropout_, draws);
  }

  // For a number for each row. Vectors may be read two at a time.
  int64_t room() const { return most * kWidth + kW; }
  int64_t lanes(int64_t panel) const {
    return round_up(std::min<int64_t>(kWidth, rows_ - panel * kWidth), kW);
  }

  const int64_t most;
  int64_t count = 0;

 private:
  // Of the intervals of some queries that are not blind.
  struct Bounds {
    void add(const Bounds& other) {
      start = std::min(start, other.start), reach = std::max(reach, other.reach);
      latest_start = std::max(latest_start, other.latest_start);
      least_reach = std::min(least_reach, other.least_reach);
    }
    int32_t start = INT32_MAX, reach = 0, latest_start = 0, least_reach = INT32_MAX;
  };

  static PROBSPARSE_INLINE auto lanes_of(const std::vector<uint32_t>& all, int64_t row) {
    PerLane<uint32_t, Real> some;
    std::memcpy(&some, all.data() + row, sizeof some);
    return some;
  }

  void clear_blind(const Matrix<Real>& rows) const {
    for (int64_t row = 0; row < round_up(rows_, kW); ++row) {
      if (is_blind(row)) std::fill(rows[row], rows[row + 1], Real{});
    }
  }

  const AttendBlocksProblem& p_;
  const Chunks& chunks_;
  const Dropout dropout_;
  Task task_;
  int64_t rows_ = 0;
  std::vector<uint32_t> start_, reach_, streams_;
  std::vector<Bounds> halves_;
  Matrix<Real> spare_;
};

}  // namespace probsparse::PROBSPARSE_ISA
