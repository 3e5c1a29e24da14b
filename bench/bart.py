"""Running BART's `pics`, which reads and writes files."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from gpuls.io.cfl import read_cfl, write_cfl

IS_INSTALLED = shutil.which("bart") is not None


class Pics:
    """The arrays have BART's axes. They are written once, outside the race."""

    def __init__(self, options, k_space, maps, trajectory=None):
        self._folder = tempfile.TemporaryDirectory()
        self.path = Path(self._folder.name)
        self.options = options.split() + ([] if trajectory is None else ["-t", "trajectory"])
        for name, a in {"k_space": k_space, "maps": maps, "trajectory": trajectory}.items():
            if a is not None:
                write_cfl(self.path / f"{name}.cfl", a)

    def __call__(self, steps):
        command = ["bart", "pics", "-w", "1", "-i", str(steps), *self.options]
        files = ["k_space", "maps", "x"]
        subprocess.run([*command, *files], cwd=self.path, check=True, capture_output=True)
        answer = self.path / "x.cfl"
        return read_cfl(answer, answer).squeeze()
