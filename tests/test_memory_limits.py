"""What a container or a job cannot hold is refused at once."""

import gzip
import subprocess
import sys

import h5py
import numpy as np
import pandas
import pytest
import scipy.io

from gpuls.backends.limits import host_memory
from gpuls.cli import main

PATH = """
import resource, numpy, gpuls
resource.setrlimit(resource.RLIMIT_AS, (4 << 30, 4 << 30))
gpuls.l1_path(gpuls.operators.DCT(2**20), numpy.ones(2**20), n_lams=2000)
"""


@pytest.mark.parametrize(
    ("line", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/memory.limit_in_bytes")],
)
def test_a_control_group_limits_memory(tmp_path, line, file):
    for name, text in {
        "proc/self/cgroup": f"2:cpu:/\n{line}\n",
        "sys/fs/cgroup/job/step/memory.max": "max\n",
        f"sys/fs/cgroup/{file}": "123456\n",
    }.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert host_memory(tmp_path) == 123456


@pytest.mark.skipif(sys.platform != "linux", reason="ulimit -v binds on Linux only")
def test_a_path_beyond_the_cap_is_refused_with_its_size():
    done = subprocess.run([sys.executable, "-c", PATH], capture_output=True, text=True, timeout=60)
    assert done.stderr.splitlines()[-1].startswith("MemoryError")
    assert "GiB" in done.stderr.splitlines()[-1]


def save_h5(path, A):
    with h5py.File(path, "w") as file:
        file.create_dataset("A", data=A, compression="gzip")


WRITERS = {
    "t.csv.gz": lambda path, A: path.write_bytes(gzip.compress(b"0,0\n" * A.size)),
    "t.npz": lambda path, A: np.savez_compressed(path, A=A),
    "t.mat": lambda path, A: scipy.io.savemat(path, {"A": A}, do_compression=True),
    "t.h5": save_h5,
    "t.parquet": lambda path, A: pandas.DataFrame(A, columns=["a", "y"]).to_parquet(path),
    "t.xlsx": lambda path, A: pandas.DataFrame(A[:2000]).to_excel(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_what_unpacks_to_too_much_is_refused(tmp_path, monkeypatch, capsys, name):
    WRITERS[name](tmp_path / name, np.zeros((40_000, 2)))
    monkeypatch.setattr("gpuls.io.files.host_memory", lambda: 400_000)
    assert main(["lsq", str(tmp_path / name), "--response", "y"]) == 2
    assert "GiB" in capsys.readouterr().err
