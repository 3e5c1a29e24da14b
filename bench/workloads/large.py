"""Batches that memory cannot hold: from a file, on a cluster, and against the clock."""

import resource
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import dask.array as da
import numpy as np
from dask.distributed import Client, LocalCluster

import gpuls
from bench.race import Row, once
from gpuls.distributed import solve_batch

BANDS = 250
SOURCES = 6
BLOCK = 100_000  # pixels, which take 0.2 GB
CAP = 4 * 10**9  # bytes of address space


def scene():
    rng = np.random.default_rng(0)
    return rng.random((BANDS, SOURCES)), rng.random((BLOCK, SOURCES))


def from_a_file(device, blocks=100):
    A, shares = scene()
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("A.npy", "d.npy", "x.npy")]
        np.save(paths[0], A)
        with paths[1].open("wb") as file:
            header = {"descr": "<f8", "fortran_order": False, "shape": (blocks, BLOCK, BANDS)}
            np.lib.format.write_array_header_1_0(file, header)
            for block in range(blocks):
                ((1 + block) * shares @ A.T).tofile(file)
        command = [sys.executable, "-m", "gpuls", "nnls", *paths[:2], "-o", paths[2]]
        command += ["--device", device]
        capped = partial(resource.setrlimit, resource.RLIMIT_AS, (CAP, CAP))
        run = partial(subprocess.run, command, preexec_fn=capped, check=True, capture_output=True)
        seconds, _ = once(run)
        brightness = 1 + np.arange(blocks)[:, None, None]
        error = np.abs(np.load(paths[2]) / brightness - shares).max()
        size = paths[1].stat().st_size / 1e9
    name = f"`gpuls nnls` on {size:.0f} GB, capped at {CAP / 1e9:.0f} GB"
    return Row(name, seconds, note=f"error in x {error:.0e}", holds=bool(error < 1e-9))


def peak_memory():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def on_a_cluster(device):
    A, _ = scene()

    def unmix(pixels):
        shares = da.random.default_rng(0).random((SOURCES, pixels), chunks=(SOURCES, 10_000))
        D = shares.map_blocks(A.dot, chunks=(BANDS, 10_000), dtype=float)
        return solve_batch(gpuls.solve_nnls, A, D, device=device).x.sum().compute()

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        unmix(2 * BLOCK)
        small, _ = once(partial(unmix, 2 * BLOCK))
        before = max(client.run(peak_memory).values())
        seconds, _ = once(partial(unmix, 20 * BLOCK))
        memory = max(client.run(peak_memory).values()) / before
    growth = seconds / small
    note = f"{growth:.1f} times the time of 200,000 (at most 12); {memory:.2f} times the memory"
    return Row("2,000,000 pixels on Dask", seconds, note=note, holds=growth <= 12 and memory < 1.3)


def against_the_clock(device):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((200, 400))
    D = rng.standard_normal((200, 20_000))
    pictures = rng.random((128, 128, 200))
    for name, solve in {
        "20,000 lassos": partial(gpuls.solve_l1, A, D, 0.1),
        "20,000 LAD fits": partial(gpuls.solve_lad, A[:, :20], D),
        "200 pictures": partial(gpuls.solve_tv, None, pictures, 0.3, (128, 128)),
    }.items():
        limited = partial(solve, time_limit=1, device=device)
        # The limit may end a first run before it has compiled all its kernels.
        once(limited)
        once(limited)
        seconds, _ = once(limited)
        yield Row(f"{name}, time_limit=1", seconds, note="at most 2 s", holds=seconds <= 2)


def run(device):
    yield from against_the_clock(device)
    yield on_a_cluster(device)
    yield from_a_file(device)
