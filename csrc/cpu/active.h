// What the forward and backward passes share: the active rows of a head, and the keys they see.
#pragma once

#include <vector>

#include "common/dropout.h"
#include "cpu/plan.h"

namespace probsparse::PROBSPARSE_ISA {

// Active rows are scored this many at a time, so that the scores stay in cache however many there
// are.
constexpr int kRowBlock = 48;

template <class Real>
class ActiveRows {
 public:
  struct Row {
    int64_t position, slot;  // slot indexes query_index and log_sum as flat arrays
    uint32_t dropout_stream;
  };

  explicit ActiveRows(const AttendProblem& p) : queries(p.slots, p.key_dim), p_(p) {
    rows_.reserve(p.slots);
  }

  // Unused slots and padded queries are left out.
  void find(int64_t batch, int64_t head) {
    const int64_t flat_head = batch * p_.heads + head;
    rows_.clear();
    for (int64_t slot = flat_head * p_.slots; slot < (flat_head + 1) * p_.slots; ++slot) {
      const int64_t position = p_.query_index[slot];
      if (position < 0 || p_.query_padding.at(batch, position)) continue;
      rows_.push_back(
          {position, slot, p_.seed ? Dropout::row_stream(*p_.seed, flat_head, position) : 0});
    }
  }

  // Starts fetching these rows of `tensor`. They are scattered, so each would miss the cache alone.
  void prefetch(const Tensor& tensor, int64_t dim, int64_t batch, int64_t head) const {
    if (tensor.column_stride != 1) return;
    const int64_t bytes = dim * item_size(tensor.dtype);
    for (const Row& row : rows_) {
      const auto address = reinterpret_cast<uintptr_t>(tensor.row(batch, head, row.position));
      for (int64_t at = 0; at < bytes; at += kCacheLine) Prefetcher::fetch(address + at);
    }
  }

  void gather(const Tensor& tensor, int64_t dim, int64_t batch, int64_t head,
              const Matrix<Real>& to, Real factor = 1) const {
    for (int64_t r = 0; r < size(); ++r) {
      load_rows(Rows(tensor, dim, batch, head, rows_[r].position, 1), to[r], factor);
    }
  }

  void gather_queries(int64_t batch, int64_t head) {
    gather(p_.query, p_.key_dim, batch, head, queries, static_cast<Real>(p_.scale * kLog2E));
  }

  int64_t size() const { return rows_.size(); }
  const Row& operator[](int64_t r) const { return rows_[r]; }

  int64_t count_before(int64_t position) const {
    const auto before = [&](const Row& row) { return row.position < position; };
    return std::partition_point(rows_.begin(), rows_.end(), before) - rows_.begin();
  }

  // The first row that may see the key at `position`. All later rows may too.
  int64_t first_seeing(int64_t position) const { return p_.causal ? count_before(position) : 0; }

  Matrix<Real> queries;  // scaled, so that scores are exponents of 2

 private:
  const AttendProblem& p_;
  std::vector<Row> rows_;
};

inline int64_t count_valid_keys(const Scoring& p, int64_t batch, int64_t stop) {
  const uint8_t* padding = p.key_padding.from(batch, 0);
  return padding ? std::count(padding, padding + stop, 0) : stop;
}

// What the sum of `count` visible values is multiplied by in a lazy row.
template <class Real>
Real lazy_weight(const Scoring& p, int64_t count) {
  return count == 0 ? 0 : p.causal && p.informer ? 1 : 1 / static_cast<Real>(count);
}

// One tile of keys, for all the heads of a task.
template <class Real>
class KeyTile {
 public:
  static constexpr int kW = kLanes<Real>;

  explicit KeyTile(const AttendProblem& p) : p_(p), dropout_(p.dropout), offsets_(1, kTile) {}

  void move_to(const Task& tile) {
    start_ = tile.start, count = tile.stop - tile.start, width = round_up(count, kW);
    padding_ = p_.key_padding.from(tile.batch, tile.start);
    valid = padding_ ? std::count(padding_, padding_ + count, 0) : count;
    for (int j = 0; j < kTile; ++j) offsets_[0][j] = is_valid(j) ? j : kTile;
  }

  // For the causal lazy rows at these positions, given the number of valid keys before the tile.
  void weigh_lazy_rows(int64_t valid_before) {
    for (int j = 0; j < count; ++j) {
      lazy_weights[j] = lazy_weight<Real>(p_, valid_before += is_valid(j));
    }
  }

  // How many leading keys of the tile the query at `position` may see, padding aside.
  int64_t reach(int64_t position) const {
    return p_.causal ? std::min(count, position - start_ + 1) : count;
  }
  bool sees_all(int64_t position) const { return valid == width && reach(position) == width; }

  PROBSPARSE_INLINE Mask<Real> visible(int64_t position, int64_t column) const {
    return load(offsets_[0] + column) < static_cast<Real>(reach(position));
  }

  PROBSPARSE_INLINE Vec<Real> drop(Vec<Real> weights, uint32_t stream, int64_t column) const {
    using Bits = PerLane<uint32_t, Real>;
    const Bits key = lane_numbers<uint32_t, Real>() + static_cast<uint32_t>(start_ + column);
    const auto draw = bit_cast<PerLane<int32_t, Real>>(Dropout::draw(stream, key));
    return __builtin_convertvector(draw, Mask<Real>) >= static_cast<int32_t>(dropout_.threshold)
               ? weights
               : Vec<Real>{};
  }

  int64_t count = 0, width = 0, valid = 0;
  Real lazy_weights[kTile];

 private:
  bool is_valid(int j) const { return j < count && !(padding_ && padding_[j]); }

  const AttendProblem& p_;
  const Dropout dropout_;
  Matrix<Real> offsets_;  // of each key within the tile; out of reach for padding
  const uint8_t* padding_ = nullptr;
  int64_t start_ = 0;
};

// Writes one row of `rows` to every position of each head of `task`, in address order.
template <class Real>
void fill_rows(const Tensor& tensor, int64_t dim, const Task& task, const Padding& padding,
               const Real* rows, int64_t stride, bool streaming) {
  if (tensor.head_stride == dim && stride == dim) {  // the heads make one long row
    store_rows<Real>(head_rows(tensor, task.heads * dim, task, 0, padding), rows, 0, 1, streaming);
    return;
  }
  for (int64_t t = 0; t < tile_count(task); ++t) {
    for (int64_t i = 0; i < task.heads; ++i) {
      store_rows<Real>(head_rows(tensor, dim, tile_of(task, t), i, padding), rows + i * stride, 0,
                       1, streaming);
    }
  }
}

template <class T, class... Arguments>
std::vector<T> make_many(int64_t count, const Arguments&... arguments) {
  std::vector<T> items;
  items.reserve(count);
  for (int64_t i = 0; i < count; ++i) items.emplace_back(arguments...);
  return items;
}

}  // namespace probsparse::PROBSPARSE_ISA
