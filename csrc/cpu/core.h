// The CPU core as the bindings see it: index checks, then the kernels of one instruction set.
#pragma once

#include <string>
#include <vector>

#include "common/problem.h"
#include "cpu/blocks/problem.h"
#include "cpu/folded/problem.h"

namespace probsparse::cpu {

// The instruction sets that this processor runs, best first. The best is in use at the start.
std::vector<std::string> instruction_sets();
std::string instruction_set();
void use_instruction_set(const std::string& name);

// For fresh memory, which otherwise takes a page fault for every 4 KiB: more than filling it costs.
void request_huge_pages(uintptr_t address, int64_t bytes);

void run(const MeasureProblem& p, int threads);
void run(const SelectProblem& p, int threads);
void run(const AttendProblem& p, int threads);
void run(const AttendBackwardProblem& p, int threads);
void run(const ProductProblem& p, int threads);
void run(const MaxMinusMeanProblem& p, int threads);
void run(const SoftmaxProblem& p, int threads);
void run(const PlaceProblem& p, int threads);
void run(const EncodeProblem& p, int threads);
void run(const PickProblem& p, int threads);
void run(const AttendBlocksProblem& p, int threads);
void run(const AttendBlocksBackwardProblem& p, int threads);

}  // namespace probsparse::cpu
