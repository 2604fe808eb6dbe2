// Each query's blocks: the fixed ones, and those whose mean keys score best, found down a tree.
#pragma once

#include "cpu/blocks/chunk.h"
#include "cpu/select_top.h"

namespace probsparse::PROBSPARSE_ISA {

template <class Real>
class Picker {
 public:
  Picker(const PickProblem& p, const Chunks& chunks)
      : p_(p),
        chunks_(chunks),
        top_(top_level(p.blocks())),
        most_parents_(top_ ? beam(p.slots) + 1 : 0),
        rows_(chunks.rows),
        parents_(chunks.rows * most_parents_),
        pickers_(top_ ? last_node(p.blocks(), 1) + 1 : 0, parents_.size()),
        queries_(chunks.rows, p.key_dim),
        gathered_(kGathered, p.key_dim),
        parts_(kGathered, kParts * kFanOut),
        whole_(kGathered, round_up(std::min<int64_t>(p.blocks(), kWidestLevel + 1), kFanOut)),
        children_(chunks.rows, most_parents_ * kFanOut),
        ranks_(std::max(whole_.width, children_.width)),
        best_(std::max(p.slots, most_parents_)) {}

  void run(const Task& task) {
    const int64_t count = task.heads * (task.stop - task.start);
    load_chunk<Real>(p_.query, p_.key_dim, task, queries_, p_.scale);
    chunks_.for_rows(task, [&](int64_t row, int64_t query, int64_t flat) {
      const int64_t blocks = ceil_div(p_.reach[query], kBlockKeys);
      int32_t* picks = p_.block_index + flat * p_.slots;
      std::fill_n(picks, p_.slots, -1);
      const bool all = p_.count[query] >= blocks;
      for (int64_t b = 0; all && b < blocks; ++b) picks[b] = b;
      rows_[row] = {picks, blocks, p_.count[query], p_.window[query], all ? -1 : top_level(blocks),
                    0};
    });
    const int64_t head = task.batch * p_.key_heads + task.head / task.heads;
    for (int level = top_; level >= 0; --level) {
      const int64_t first = head * p_.groups() + first_group(p_.blocks(), level);
      means_ = static_cast<const Real*>(p_.tree) + first * kParts * p_.key_dim * kFanOut;
      if (level < top_) descend(level, count);
      for (int64_t row = 0; row < count; row += kGathered) {
        search_whole(level, row, std::min<int64_t>(row + kGathered, count));
      }
    }
  }

 private:
  struct Row {
    int32_t* picks;
    int64_t blocks, count, window;
    int top;          // the level where its search starts; -1 if it keeps every block
    int64_t parents;  // the nodes that it kept at the level above
  };

  // The best score among each node's parts. What is not finite is picked, and so shows.
  void estimate(Left<Real> queries, int64_t rows, int64_t group, Strided<Real> to) {
    for (int part = 0; part < kParts; ++part) {
      Real* means = const_cast<Real*>(means_) + (group * kParts + part) * p_.key_dim * kFanOut;
      matmul<Real>(queries, {means, kFanOut}, {parts_[0] + part * kFanOut, parts_.width}, rows,
                   p_.key_dim, kFanOut, Into::kOverwrite, ahead_);
    }
    for (int64_t row = 0; row < rows; ++row) {
      for (int node = 0; node < kFanOut; node += kLanes<Real>) {
        Vec<Real> best = splat(-kInfinity<Real>), zero{};
        unroll<kParts>([&](auto part) PROBSPARSE_UNROLLED {
          const Vec<Real> score = load(parts_[row] + part * kFanOut + node);
          best = max(score, best), zero += score * Real{};
        });
        store(to.data + row * to.stride + node, zero == 0 ? best : splat(kInfinity<Real>));
      }
    }
  }

  void search_whole(int level, int64_t first, int64_t stop) {
    int64_t groups = 0;
    for (int64_t r = first; r < stop; ++r) {
      if (rows_[r].top == level)
        groups = std::max(groups, last_node(rows_[r].blocks, level + 1) + 1);
    }
    for (int64_t g = 0; g < groups; ++g) {
      estimate(left(queries_, first), stop - first, g, {whole_[0] + g * kFanOut, whole_.width});
    }
    for (int64_t r = first; r < stop; ++r) {
      if (rows_[r].top != level) continue;
      choose(level, r, whole_[r - first], last_node(rows_[r].blocks, level + 1) + 1, nullptr);
    }
  }

  void descend(int level, int64_t count) {
    pickers_.sort([&](auto add) {
      for (int64_t r = 0; r < count; ++r) {
        for (int64_t s = 0; s < rows_[r].parents; ++s) add(r, s, parents_[r * most_parents_ + s]);
      }
    });
    for (int64_t g = pickers_.next(0); g >= 0; g = pickers_.next(g + 1)) {
      pickers_.for_batches(g, kGathered, [&](const Pickers::Entry* entries, int64_t rows) {
        gather(queries_, entries, rows, gathered_);
        estimate(left(gathered_), rows, g, rows_of(whole_));
        for (int64_t i = 0; i < rows; ++i) {
          std::copy_n(whole_[i], kFanOut, children_[entries[i].row] + entries[i].slot * kFanOut);
        }
      });
    }
    for (int64_t r = 0; r < count; ++r) {
      if (!rows_[r].parents) continue;
      choose(level, r, children_[r], rows_[r].parents, &parents_[r * most_parents_]);
    }
  }

  // Among the children of `groups` ascending parents, or of the first so many. The last of them
  // holds the row's last block.
  void choose(int level, int64_t r, const Real* estimates, int64_t groups, const int32_t* parents) {
    Row& row = rows_[r];
    const int64_t last = last_node(row.blocks, level);
    const int64_t candidates = (groups - 1) * kFanOut + last % kFanOut + (level == 0);
    Rank<Real>* const ranks = ranks_.data();
    for (int64_t i = 0; i < groups * kFanOut; ++i) ranks[i] = rank_of(estimates[i]);
    int64_t wanted = beam(row.count), fixed = 0;
    if (level == 0) {
      const auto keep = [&](int64_t block) {
        if (block >= row.blocks || fixed == row.count) return;
        row.picks[fixed++] = block;
        int64_t group = block / kFanOut;
        if (parents) group = std::find(parents, parents + groups, group) - parents;
        if (group < groups) ranks[group * kFanOut + block % kFanOut] = kNeverSelected<Real>;
      };
      keep(0);
      for (int i = 0; i < kWindow; ++i) keep(row.window + i);
      wanted = row.count - fixed;
    }
    select_top<Real>(ranks, candidates, wanted, best_.data());
    int64_t found = 0;
    for (; found < wanted && best_[found] >= 0; ++found) {
      int64_t& node = best_[found];
      if (parents) node = parents[node / kFanOut] * int64_t{kFanOut} + node % kFanOut;
    }
    int32_t* const to = level == 0 ? row.picks + fixed : &parents_[r * most_parents_];
    std::copy_n(best_.data(), found, to);
    if (level > 0) to[found] = last, row.parents = found + 1;
  }

  const PickProblem& p_;
  const Chunks& chunks_;
  const int top_;
  const int64_t most_parents_;
  std::vector<Row> rows_;
  std::vector<int32_t> parents_;
  Pickers pickers_;
  Matrix<Real> queries_, gathered_, parts_, whole_, children_;  // the last three hold estimates
  std::vector<Rank<Real>> ranks_;
  std::vector<int64_t> best_;
  const Real* means_ = nullptr;  // of the present level
  Prefetcher ahead_;
};

template <class Real>
void pick(const PickProblem& p, int threads) {
  const Chunks chunks(p, 16 * kGathered);
  parallel(threads, chunks.heads * chunks.each, [&](TaskQueue& queue) {
    Picker<Real> picker(p, chunks);
    for (int64_t task; (task = queue.take()) >= 0;) {
      picker.run(chunks.task(task / chunks.each, task % chunks.each));
    }
  });
}

}  // namespace probsparse::PROBSPARSE_ISA
