// How a C++ peer talks to the benchmark: doubles on standard input and output.
#pragma once

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <ctime>
#include <fstream>
#include <string>
#include <vector>

using Numbers = std::vector<double>;

// An array comes as its length, then its numbers.
inline Numbers read_array() {
  double length = 0;
  if (std::fread(&length, sizeof(double), 1, stdin) != 1) std::exit(2);
  Numbers numbers(static_cast<size_t>(length));
  if (std::fread(numbers.data(), sizeof(double), numbers.size(), stdin) != numbers.size()) std::exit(2);
  return numbers;
}

template <typename Work>
double seconds_of(Work work) {
  const auto started = std::chrono::steady_clock::now();
  const std::clock_t ticks = std::clock();
  work();
  if (std::getenv("LSQ_CPU_TIME")) return static_cast<double>(std::clock() - ticks) / CLOCKS_PER_SEC;
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - started).count();
}

// Writes the seconds that `turn(output)` returns, the peak megabytes, and the output.
// A run of under a second is repeated, so that the process is as warm as those of the other contenders.
template <typename Turn>
void answer(Turn turn) {
  Numbers output;
  double seconds = turn(output);
  if (seconds < 1.0) seconds = turn(output);
  std::ifstream status("/proc/self/status");
  std::string word;
  while (status >> word && word != "VmHWM:") {
  }
  double kilobytes = 0;
  status >> kilobytes;
  output.insert(output.begin(), {seconds, kilobytes / 1024});
  std::fwrite(output.data(), sizeof(double), output.size(), stdout);
}
