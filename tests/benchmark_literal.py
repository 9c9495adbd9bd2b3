"""Time the treatment bridge against its literal transcription: python tests/benchmark_literal.py"""

import time

import numpy as np
from literal import LiteralBridge
from support import fit_study

import proxcausal as pc


def literal_curve(study, first, grid):
    bridge = LiteralBridge(study, first)
    lambda1 = grid[np.argmin(bridge.lambda1_loss(grid))]
    lambda2 = grid[np.argmin(bridge.lambda2_loss(grid, lambda1))]
    return bridge.curve(study.at, lambda1, lambda2, grid[np.argmin(bridge.lambda3_loss(grid))])


if __name__ == "__main__":
    study, first = pc.datasets.low_dimensional(2000), np.arange(2000) < 1000
    method = pc.TreatmentBridge.published(split=first, grid_points=29)
    start = time.perf_counter()
    fast = fit_study(study, method).predict(study.at)
    middle = time.perf_counter()
    slow = literal_curve(study, first, np.geomspace(1e-7, 1, 29))
    ratio = (time.perf_counter() - middle) / (middle - start)
    print(f"The transcription takes {ratio:.0f} times as long.")
    print(f"The curves differ by at most {np.abs(fast - slow).max():.1e}.")
