"""`gpuls demo`."""

from __future__ import annotations

from argparse import Namespace

import numpy as np

import gpuls


def run(args: Namespace) -> bool:
    if args.size < 64:
        raise ValueError("--size must be at least 64")
    A, d, lam, signal = gpuls.generators.spikes(args.size)
    print(
        f"Recovering {np.count_nonzero(signal):,} spikes among {args.size:,} points "
        f"from {d.size:,} noisy DCT coefficients.",
        flush=True,
    )
    # The first solve compiles the kernels, or loads them, so the second shows the solve alone.
    first = gpuls.solve_l1(A, d, lam, tol=1e-6, device=args.device)
    result = gpuls.solve_l1(A, d, lam, tol=1e-6, device=args.device)
    error = np.linalg.norm(result.x - signal) / np.linalg.norm(signal)
    found = np.count_nonzero(result.x * signal > 0.5)
    print(f"device  {result.device}")
    print(f"status  {result.status}")
    print(f"compile {max(first.seconds - result.seconds, 0):.2f} s")
    print(f"time    {result.seconds:.2f} s, {result.products} products")
    print(f"gap     {result.gap:.1e}")
    print(f"error   {error:.1%} of the signal, from noise and shrinkage; {found:,} spikes found")
    return result.success
