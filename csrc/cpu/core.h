// The CPU core as the bindings see it: index checks, then the kernels of one instruction set.
#pragma once

#include <string>
#include <vector>

#include "common/problem.h"

namespace probsparse::cpu {

// The instruction sets that this processor runs, best first. The best is in use at the start.
std::vector<std::string> instruction_sets();
std::string instruction_set();
void use_instruction_set(const std::string& name);

void run(const MeasureProblem& p, int threads);
void run(const SelectProblem& p, int threads);
void run(const AttendProblem& p, int threads);
void run(const AttendBackwardProblem& p, int threads);

}  // namespace probsparse::cpu
