"""Memory, growth with size, and start-up, each in a fresh process."""

import json
import os
import subprocess
import sys
import threading
import time
from pathlib import Path

import psutil
import torch
from common import best_seconds, noisy_scan, parallel

import torchspdhg as tsp

# Without this, glibc keeps freed arrays, and a process's size says little about what is in use.
EXACT_MEMORY = {"MALLOC_MMAP_THRESHOLD_": "65536"}


class PeakMemory(threading.Thread):
    """Samples a process's resident size above what it has now."""

    def __init__(self, pid=None):
        super().__init__(daemon=True)
        self.process, self.peak, self.running = psutil.Process(pid), 0, True
        self.idle = self.process.memory_info().rss
        self.start()

    def run(self):
        while self.running:
            self.peak = max(self.peak, self.process.memory_info().rss - self.idle)
            time.sleep(0.0005)

    def stop(self):
        self.running = False
        self.join()
        return self.peak


def measure(size, views, slices):
    scan = noisy_scan(tsp.phantoms.shepp_logan(size), parallel(size, views))
    stack = scan.sinogram.repeat(slices, 1, 1)
    options = {"image_shape": (size, size), "tol": 0, "subsets": 12}
    small = parallel(side := min(size, 256), 24)
    for count in {1, min(slices, 5)}:  # loads the kernels and the libraries' code
        ones = torch.ones(count, *small.shape)
        tsp.reconstruct(ones, small, **options | {"image_shape": (side, side)}, epochs=32)
    memory, result = PeakMemory(), tsp.reconstruct(stack, scan.geometry, epochs=32, **options)
    return {
        "peak": memory.stop(),
        "seconds": result.seconds,
        "image": 4 * slices * size**2,
        "sinogram": stack.nbytes,
    }


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(
        command,
        env=os.environ | environment,
        capture_output=True,
        check=True,
        cwd=Path(__file__).parent,
    ).stdout


def run(given):
    size, rows = 32 if given.quick else 768, []
    for views, slices in [(72, 1)] if given.quick else [(36, 1), (360, 1), (36, 10)]:
        found = json.loads(python(__file__, size, views, slices, **EXACT_MEMORY))
        rows.append(
            {
                "problem": f"{size}², {views} views, {slices} slice{'s' * (slices > 1)}",
                "seconds": found["seconds"],
                "peak MB": found["peak"] / 1e6,
                "12 images + 4 sinograms, MB": (12 * found["image"] + 4 * found["sinogram"]) / 1e6,
            }
        )
    first_call = (
        "import time, torch; began = time.perf_counter(); import torchspdhg as t\n"
        "t.reconstruct(torch.ones(4, 8), t.ParallelBeam([0, 1, 2, 3], 8), epochs=1, tol=0)\n"
        "print(time.perf_counter() - began)"
    )
    starts = {
        "torchspdhg --help": ("-m", "torchspdhg", "--help"),
        "import torch": ("-c", "import torch"),
        "import torchspdhg.reconstruct": ("-c", "from torchspdhg import reconstruct"),
        "a first tiny reconstruction, kernels cached": ("-c", first_call),
    }
    times = [
        {"start-up": name, "seconds": best_seconds(lambda a=a: python(*a), 1 if given.quick else 3)}
        for name, a in list(starts.items())[: 1 if given.quick else None]
    ]
    if not given.quick:
        own = min(float(python("-c", first_call)) for _ in range(3))
        times.append({"start-up": "of which, from torch's import to the result", "seconds": own})
    return {"Memory and growth (32 epochs, 12 subsets)": rows, "Start-up": times}


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:]))))
