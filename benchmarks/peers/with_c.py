"""Compiles `yardstick.c` for this processor, and calls it."""

import ctypes
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from _peer import ALPHA, BETA, SIGMA, serve, start_weights


def prepare(particles, y):
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("yardstick.c"), f"{folder}/yardstick.so"
        options = ["-O3", "-march=native", "-ffast-math", "-shared", "-fPIC"]
        subprocess.run(["cc", *options, source, "-o", library, "-lm"], check=True)
        run = ctypes.CDLL(library).filter
    run.restype = ctypes.c_double
    networks = np.concatenate([part.ravel() for part in start_weights()])
    arrays = y, np.float32([ALPHA, SIGMA, BETA]), networks, np.zeros(3)
    return lambda: run(particles, len(y), *(array.ctypes for array in arrays))


serve(prepare)
