// What the forward and backward passes share: the active rows of a head, and the keys they see.
#pragma once

#include <vector>

#include "cpu/dropout.h"
#include "cpu/plan.h"
#include "cpu/queries/scores.h"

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

  explicit ActiveRows(const AttendProblem& p) : p_(p), positions_(p.slots + 1), rows_(p.slots) {}

  // Unused slots and padded queries are left out.
  void find(int64_t batch, int64_t head) {
    const int64_t flat_head = batch * p_.heads + head;
    size_ = 0;
    for (int64_t slot = flat_head * p_.slots; slot < (flat_head + 1) * p_.slots; ++slot) {
      const int64_t position = p_.query_index[slot];
      if (position < 0 || p_.query_padding.at(batch, position)) continue;
      positions_[size_] = position;
      const uint32_t stream = p_.streams ? static_cast<uint32_t>(p_.seed[slot])
                              : p_.seed  ? Dropout::row_stream(*p_.seed, flat_head, position)
                                         : 0;
      rows_[size_++] = {position, slot, stream};
    }
    positions_[size_] = -1;
  }

  void prefetch(const Tensor& tensor, int64_t dim, int64_t batch, int64_t head) const {
    prefetch_rows(Rows(tensor, dim, batch, head, 0, size_), positions_.data());
  }

  void gather(const Tensor& tensor, int64_t dim, int64_t batch, int64_t head,
              const Matrix<Real>& to, Real factor = 1) const {
    load_rows(Rows(tensor, dim, batch, head, 0, size_), to[0], factor, positions_.data());
  }

  void gather(const Scorer<Real>& scorer, const Tensor& tensor, int64_t dim, int64_t batch,
              int64_t head, const Matrix<Real>& to) const {
    scorer.gather(Rows(tensor, dim, batch, head, 0, size_), positions_.data(), to[0]);
  }

  const int64_t* positions() const { return positions_.data(); }  // ended by -1
  int64_t size() const { return size_; }
  const Row& operator[](int64_t r) const { return rows_[r]; }

  // A bisection without a branch to mispredict.
  int64_t count_before(int64_t position) const {
    if (size_ == 0) return 0;
    int64_t low = 0;
    for (int64_t span = size_; span > 1; span -= span / 2) {
      low += positions_[low + span / 2 - 1] < position ? span / 2 : 0;
    }
    return low + (positions_[low] < position);
  }

  // The first row that may see the key at `position`. All later rows may too.
  int64_t first_seeing(int64_t position) const { return p_.causal ? count_before(position) : 0; }

 private:
  const AttendProblem& p_;
  std::vector<int64_t> positions_;
  std::vector<Row> rows_;
  int64_t size_ = 0;
};

// Its scores are exponents of 2.
template <class Real>
Scorer<Real> key_scorer(const AttendProblem& p) {
  return {p.query, p.key, p.key_dim, p.scale * kLog2E};
}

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
    return PROBSPARSE_ISA::drop<Real>(weights, dropout_, stream, start_ + column);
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

// A head's part of a tensor that is one repeated row apart from the active ones.
template <class Real>
struct SparseRows {
  SparseRows(const ActiveRows<Real>& active, const Matrix<Real>& active_rows, const Real* lazy_row,
             int64_t start)
      : position(active.positions() + active.count_before(start)),
        row{lazy_row, active_rows[active.count_before(start)]} {}

  const int64_t* position;  // of the next active row
  const Real* row[2];       // the lazy row, and the next active one
};

// Writes each row at the task's positions once, in address order.
template <class Real>
void write_rows(const Tensor& tensor, int64_t dim, const Task& task, const Padding& padding,
                SparseRows<Real>* heads, bool streaming) {
  const auto source = [heads, start = task.start, width = round_up(dim, kLanes<Real>)](int64_t i,
                                                                                       int64_t h) {
    SparseRows<Real>& head = heads[h];
    const bool active = *head.position == start + i;
    const Real* row = head.row[active];
    head.position += active, head.row[1] += active * width;
    return row;
  };
  store_heads<Real>(head_rows(tensor, dim, task, 0, padding), task.heads, tensor.head_stride,
                    source, 1, streaming);
}

template <class T, class... Arguments>
std::vector<T> make_many(int64_t count, const Arguments&... arguments) {
  std::vector<T> items;
  items.reserve(count);
  for (int64_t i = 0; i < count; ++i) items.emplace_back(arguments...);
  return items;
}

}  // namespace probsparse::PROBSPARSE_ISA
