// OpenFst's failure composition and shortest distance.
// Usage: rescore MODEL FAILURE_LABEL REPEATS LATTICE...   All are vector FSTs with log arcs.
// Prints each lattice's natural-log total and the median seconds that it took, with the files already read.
#include <algorithm>
#include <chrono>
#include <cstdio>
#include <memory>
#include <vector>

#include <fst/fstlib.h>

using Graph = fst::VectorFst<fst::LogArc>;
using Matcher = fst::PhiMatcher<fst::SortedMatcher<fst::Fst<fst::LogArc>>>;

static double Total(const Graph &lattice, const Graph &model, int failure) {
  fst::ComposeFstOptions<fst::LogArc, Matcher> options;
  options.gc_limit = 0;
  options.matcher1 = new Matcher(lattice, fst::MATCH_NONE, fst::kNoLabel);
  options.matcher2 = new Matcher(model, fst::MATCH_INPUT, failure);
  const Graph product(fst::ComposeFst<fst::LogArc>(lattice, model, options));
  return -fst::ShortestDistance(product).Value();
}

int main(int count, char **arguments) {
  const std::unique_ptr<Graph> model(Graph::Read(arguments[1]));
  if (!model) return 1;
  fst::ArcSort(model.get(), fst::ILabelCompare<fst::LogArc>());
  for (int i = 4; i < count; i++) {
    const std::unique_ptr<Graph> lattice(Graph::Read(arguments[i]));
    if (!lattice) return 1;
    std::vector<double> seconds;
    double total = 0;
    for (int repeat = 0; repeat < std::stoi(arguments[3]); repeat++) {
      const auto start = std::chrono::steady_clock::now();
      total = Total(*lattice, *model, std::stoi(arguments[2]));
      seconds.push_back(std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count());
    }
    std::sort(seconds.begin(), seconds.end());
    std::printf("%.6f %.9f\n", total, seconds[seconds.size() / 2]);
  }
}
