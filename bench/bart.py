"""Running BART's `pics`, which reads and writes files."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

IS_INSTALLED = shutil.which("bart") is not None


class Pics:
    """The arrays have BART's axes. They are written once, outside the race."""

    def __init__(self, options, k_space, maps, trajectory=None):
        self._folder = tempfile.TemporaryDirectory()
        self.path = Path(self._folder.name)
        self.options = options.split() + ([] if trajectory is None else ["-t", "trajectory"])
        for name, a in {"k_space": k_space, "maps": maps, "trajectory": trajectory}.items():
            if a is not None:
                (self.path / f"{name}.hdr").write_text(
                    f"# Dimensions\n{' '.join(map(str, a.shape))}\n"
                )
                a.astype(np.complex64).T.tofile(self.path / f"{name}.cfl")

    def __call__(self, steps):
        command = [
            "bart",
            "pics",
            "-w",
            "1",
            "-i",
            str(steps),
            *self.options,
            "k_space",
            "maps",
            "x",
        ]
        subprocess.run(command, cwd=self.path, check=True, capture_output=True)
        shape = [int(n) for n in (self.path / "x.hdr").read_text().splitlines()[1].split()]
        return np.fromfile(self.path / "x.cfl", np.complex64).reshape(shape[::-1]).T.squeeze()
