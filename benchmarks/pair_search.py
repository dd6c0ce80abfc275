"""The pair search against a loop of `scipy.stats.pearsonr`, in CPU time on one thread.

Run: OMP_NUM_THREADS=1 python -m benchmarks.pair_search
"""

import resource
import sys
import time
from collections.abc import Callable

import numpy as np
from scipy.stats import pearsonr

from selection_offline.search.pairs import correlations

SIZES = ((41, 100), (756, 60), (20_000, 1000))  # curves and grid points: Severson, Zhang, and far beyond both
MOST_LOOPED_PAIRS = 4950
LEAST_SECONDS = 1.0


def cpu_seconds(work: Callable[[], object]) -> float:
    started, runs = time.process_time(), 0
    while not runs or time.process_time() - started < LEAST_SECONDS:
        work()
        runs += 1
    return (time.process_time() - started) / runs


def measure(curves: int, points: int) -> str:
    random = np.random.default_rng(0)
    change = random.normal(size=(curves, points))
    labels = np.abs(change[:, 3] - change[:, 7]) + random.normal(size=curves)
    first, second = np.triu_indices(points, 1)
    looped = np.sort(random.permutation(len(first))[:MOST_LOOPED_PAIRS])
    found = {}

    def search() -> None:
        found["search"] = correlations("absolute", change, labels)[looped, 0]

    def loop() -> None:
        found["loop"] = [pearsonr(np.abs(change[:, first[n]] - change[:, second[n]]), labels)[0] for n in looped]

    search_s, loop_s = cpu_seconds(search), cpu_seconds(loop) * len(first) / len(looped)
    np.testing.assert_allclose(found["search"], found["loop"], atol=1e-9)
    peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
    sampled = "" if len(looped) == len(first) else f", scaled from {len(looped):,} pairs"
    return (
        f"| {curves:,} | {len(first):,} | {search_s:.3g} s | {loop_s:.3g} s{sampled} "
        f"| {loop_s / search_s:,.0f} | {peak_mb:.0f} MB |"
    )


def main() -> None:
    print("| Curves | Pairs | Search | Loop | Ratio | Peak memory of the process |\n|---|---|---|---|---|---|")
    for size in SIZES:
        print(measure(*size), flush=True)


if __name__ == "__main__":
    main()
