// Each query's blocks: the scan of a tile of queries, and then their selection.
#pragma once

#include <atomic>

#include "common/dropout.h"
#include "cpu/blocks/chunk.h"
#include "cpu/blocks/encode.h"
#include "cpu/blocks/select.h"

namespace probsparse::PROBSPARSE_ISA {

// Works on kScanned rows of a chunk at a time. Their estimates are [vectors(), blocks].
template <class Real>
class Picker {
 public:
  explicit Picker(const PickProblem& p)
      : p_(p), row_(1, p.key_dim), staged_(kBlockKeys * p.codes.width) {}

  void load(const Task& task, int64_t first) {
    const int64_t length = task.stop - task.start;
    batch_ = task.batch, head_ = task.batch * p_.key_heads + task.head / task.heads;
    rows_ = std::clamp<int64_t>(task.heads * length - first, 0, kScanned);
    first_ = p_.blocks(), blocks_ = 0, latest_start_ = 0, least_reach_ = p_.key_length;
    for (int r = 0; r < rows_; ++r) {
      prefetch_rows(chunk_row(p_.query, p_.key_dim, task, first + r), nullptr);
    }
    for (int r = 0; r < vectors() * kQueryLanes; ++r) {
      const int64_t row = first + std::min<int64_t>(r, rows_ - 1);  // spare lanes repeat the last
      const int64_t head = task.head + row / length, position = task.start + row % length;
      const int64_t query = batch_ * p_.query_length + position;
      const int64_t flat = (batch_ * p_.heads + head) * p_.query_length + position;
      if (r < rows_) {
        picks_[r] = p_.block_index + flat * p_.slots;
        for (int64_t slot = 0; slot < p_.slots; slot += kCacheLine / sizeof(int32_t)) {
          __builtin_prefetch(picks_[r] + slot, 1, 2);  // they arrive during the scan
        }
        load_rows<Real>(Rows(p_.query, p_.key_dim, batch_, head, position, 1), row_[0], p_.scale);
        const int64_t frame = p_.origin ? head_ * p_.blocks() + first_block(query) : head_;
        const Real* units = static_cast<const Real*>(p_.frames) + (2 * frame + 1) * p_.key_dim;
        for (int64_t d = 0; d < p_.key_dim; ++d) row_[0][d] *= units[d];
        size_ = encode_row(row_[0], row_.width, p_.codes.width, 0, codes_);
      }
      set_lane(r / kQueryLanes, r % kQueryLanes, query, flat);
    }
    first_ = std::min(first_, blocks_);
  }

  int vectors() const { return rows_ > kQueryLanes ? kQueryVectors : rows_ > 0; }

  // Estimates one of the `pieces` runs into which the blocks are cut.
  void scan(Floats* estimates, int64_t piece, int64_t pieces) {
    const bool dot = kMayHaveDot && has_byte_dot;
    const int64_t width = p_.codes.width, count = blocks_ - first_;
    for (int64_t b = first_ + count * piece / pieces; b < first_ + count * (piece + 1) / pieces;
         ++b) {
      const auto [bytes, sizes] = block(b);
      Floats total{};
      for (int k = 0; k < kBlockKeys; k += kQueryLanes) total += PROBSPARSE_ISA::load(sizes + k);
      const bool whole = latest_start_ <= b * kBlockKeys && least_reach_ >= (b + 1) * kBlockKeys;
      const bool careful = !whole || any_above(total, 3e38f);
      const int wanted = (vectors() > 1) * 4 + dot * 2 + careful;
      unroll<8>([&, bytes = bytes, sizes = sizes](auto i) PROBSPARSE_UNROLLED {
        constexpr int kVectors = i & 4 ? kQueryVectors : 1;
        if (wanted != i) return;
        scan_block<kVectors, kMayHaveDot && (i & 2), (i & 1) != 0>(
            queries_, bytes, sizes, width, b * kBlockKeys, estimates + b, blocks_);
      });
    }
  }

  void select(Floats* estimates) const {
    for (int v = 0; v * kQueryLanes < rows_; ++v, estimates += blocks_) {
      if (p_.offsets) cap(estimates, v);
      const int lanes = std::min<int64_t>(kQueryLanes, rows_ - v * kQueryLanes);
      Selection(choosers_[v], estimates, first_, blocks_)
          .run(p_.factor, std::min(p_.slots, kMost * p_.factor), lanes, picks_ + v * kQueryLanes);
    }
  }

 private:
  int64_t first_block(int64_t query) const {
    return std::min<int64_t>(p_.start_of(query) / kBlockKeys, p_.blocks() - 1);
  }

  // What the latest query's estimates count for, given the size of its middle and its last key.
  float trust(int64_t start, int64_t reach) const {
    const auto size = [&](int64_t rank) {
      if (p_.order) rank = std::max<int64_t>(p_.order[batch_ * p_.key_length + rank], 0);
      return p_.codes.sizes[head_ * p_.codes.capacity + rank];
    };
    const float trust =
        trusted_size_ / (size_ * std::min(size((start + reach) / 2), size(reach - 1)));
    return trust < float(kMostTrust) ? trust : float(kMostTrust);
  }

  void set_lane(int v, int lane, int64_t query, int64_t flat) {
    int32_t sum = 0;
    for (int64_t d = 0; d < p_.codes.width; ++d) sum += codes_[d];
    for (int64_t d = 0; d < p_.codes.width; d += 4) {
      int32_t four;
      std::memcpy(&four, codes_ + d, 4);
      queries_.codes[d / 4][v][lane] = four;
    }
    const int64_t start = p_.start_of(query), reach = p_.reach[query];
    const int64_t count = ceil_div(reach - start, kBlockKeys), begin = start / kBlockKeys;
    const int64_t end = count ? ceil_div(reach, kBlockKeys) : begin;
    queries_.cancel[v][lane] = -kKeyOffset * sum;
    queries_.start[v][lane] = start, queries_.reach[v][lane] = reach;
    float gain = size_ * float(kLog2E * kLevelsPerBit / (kLargestCode * kLargestCode));
    if (p_.offsets) {
      unit_[v][lane] = size_ / (kLargestCode * kLargestCode), offset_[v][lane] = p_.offsets[flat];
      gain = p_.soft_cap * kLog2E * kLevelsPerBit;
    }
    Choosers& to = choosers_[v];
    const int64_t window = p_.window ? p_.window[query] : end - kWindow;
    to.begin[lane] = begin, to.end[lane] = end, to.window[lane] = window;
    to.keeps_all[lane] = count <= kKeepAll * p_.factor;
    if (to.keeps_all[lane]) return;

    const uint32_t origin = p_.origin ? p_.origin[batch_ * p_.blocks() + begin] : 0;
    const uint32_t seed = window < end ? window - origin : sum;
    to.draw[lane] = uint16_t(scramble(seed) - origin * kDrawStep);
    to.gain[lane] = gain * trust(start, reach);
    first_ = std::min(first_, begin), blocks_ = std::max(blocks_, end);
    latest_start_ = std::max(latest_start_, start), least_reach_ = std::min(least_reach_, reach);
  }

  // A block's codes and sizes, which are copied together unless they lie so already.
  std::pair<const int8_t*, const float*> block(int64_t b) {
    const Codes& codes = p_.codes;
    const int64_t first = b * kBlockKeys, start = head_ * codes.capacity;
    const int64_t count = std::min<int64_t>(kBlockKeys, p_.key_length - first);
    const int64_t* order = p_.order ? p_.order + batch_ * p_.key_length + first : nullptr;
    const auto at = [&](int64_t k) { return order ? std::max<int64_t>(order[k], 0) : first + k; };
    if (count == kBlockKeys && at(count - 1) - at(0) == count - 1) {
      return {codes.bytes + (start + at(0)) * codes.width, codes.sizes + start + at(0)};
    }
    for (int64_t k = 0; k < count; ++k) {
      std::copy_n(codes.bytes + (start + at(k)) * codes.width, codes.width,
                  &staged_[k * codes.width]);
      staged_sizes_[k] = codes.sizes[start + at(k)];
    }
    return {staged_.data(), staged_sizes_};
  }

  // Turns a vector of queries' estimates into capped scores, over the cap.
  void cap(Floats* estimates, int v) const {
    for (int64_t b = first_; b < blocks_; ++b) {
      const Floats capped = tanh((estimates[b] * unit_[v] + offset_[v]) / float(p_.soft_cap));
      estimates[b] = estimates[b] < kInfinity<float> ? capped : estimates[b];
    }
  }

  const PickProblem& p_;
  int64_t batch_ = 0, head_ = 0, rows_ = 0;
  // The blocks from first_ up to blocks_ are scanned. Every query that picks sees the keys from
  // latest_start_ up to least_reach_.
  int64_t first_ = 0, blocks_ = 0, latest_start_ = 0, least_reach_ = 0;
  ScannedQueries queries_;
  Choosers choosers_[kQueryVectors] = {};
  Floats unit_[kQueryVectors], offset_[kQueryVectors];  // which turn an estimate into a score
  const float trusted_size_ = kTrustedSize / std::sqrt(double(p_.key_dim));
  int32_t* picks_[kScanned];
  // The latest query, its codes and its size.
  Matrix<Real> row_;
  int8_t codes_[kMaxHeadDim];
  float size_ = 0;
  std::vector<int8_t> staged_;
  float staged_sizes_[kBlockKeys] = {};
};

template <class Real>
void pick(const PickProblem& p, int threads) {
  const Chunks chunks(p, kScanned);
  const int64_t parts = ceil_div(chunks.rows, kScanned), tiles = chunks.heads * chunks.each * parts;
  if (tiles == 0 || p.blocks() == 0) return;
  // A decoding step has too few tiles for the threads. They then share a tile's keys, and the last
  // to finish selects.
  const int64_t pieces = std::max<int64_t>(std::min(4 * threads / tiles, p.blocks() / 64), 1);
  const int64_t size = p.blocks() * (chunks.rows > kQueryLanes ? kScanned : kQueryLanes);
  const Matrix<float> shared(pieces > 1 ? tiles : 0, size);
  std::vector<std::atomic<int64_t>> finished(pieces > 1 ? tiles : 0);
  parallel(threads, tiles * pieces, [&](TaskQueue& queue) {
    const auto picker = std::make_unique<Picker<Real>>(p);
    const Matrix<float> own(pieces == 1, size);
    for (int64_t task; (task = queue.take()) >= 0;) {
      const int64_t tile = task / pieces, chunk = tile / parts;
      auto* const estimates = reinterpret_cast<Floats*>(pieces > 1 ? shared[tile] : own[0]);
      picker->load(chunks.task(chunk / chunks.each, chunk % chunks.each), tile % parts * kScanned);
      picker->scan(estimates, task % pieces, pieces);
      if (pieces == 1 || ++finished[tile] == pieces) picker->select(estimates);
    }
  });
}

}  // namespace probsparse::PROBSPARSE_ISA
