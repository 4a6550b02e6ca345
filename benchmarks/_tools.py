"""Options, timing, R and tables, for every benchmark."""

import argparse
import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
import zlib
from pathlib import Path

import numpy as np
from joblib import Parallel, delayed
from threadpoolctl import threadpool_limits


def start(description, draws=None, **extra):
    """Read the command line, and hold the linear algebra to one thread."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="a small run, for a first look")
    if draws:
        parser.add_argument("--draws", type=int, help=f"data sets (default {draws})")
        parser.add_argument("--seed", type=int, default=0)
        parser.add_argument("--jobs", type=int, default=-1, help="workers (default all)")
    for name, text in extra.items():
        parser.add_argument(f"--{name}", help=text)
    options = parser.parse_args()
    if draws and not options.draws:
        options.draws = max(draws // 100, 2) if options.quick else draws
    threadpool_limits(1)
    warnings.simplefilter("ignore", UserWarning)
    return options


def seconds(*functions, repeats=5):
    """The least time of each function. They take turns, so that a slow spell hits them all."""
    times = np.empty((repeats, len(functions)))
    for row in times:
        for i, function in enumerate(functions):
            began = time.perf_counter()
            function()
            row[i] = time.perf_counter() - began
    return times.min(axis=0)


def peak_bytes(function):
    """The most memory that the function holds at once, beyond its input."""
    tracemalloc.start()
    function()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run_r(package, program, X, y):
    """The numbers that an R program prints, given X and y. None, with a notice, if R is absent."""
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print(f"Skipping R: it needs Rscript and the package {package}.")
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.column_stack([y, X]).T.tofile(Path(folder, "data"))
        Path(folder, "program.R").write_text(
            f"suppressMessages(library({package}))\n"
            f'data <- matrix(readBin("data", "double", {len(y) + X.size}), {len(y)})\n'
            f"y <- data[, 1]; X <- data[, -1]\n{program}"
        )
        one_thread = ["env", "OMP_NUM_THREADS=1", "OPENBLAS_NUM_THREADS=1"]
        output = subprocess.check_output([*one_thread, "Rscript", "program.R"], cwd=folder)
    return np.array(output.split(), dtype=float)


def in_parallel(label, function, tasks, jobs):
    """`function(*task)` for each task, with a progress display."""
    results = []
    work = Parallel(jobs, return_as="generator")(delayed(_silent)(function, t) for t in tasks)
    for done, result in enumerate(work, 1):
        results.append(result)
        print(f"\r{label}: {100 * done // len(tasks)}%", end="", file=sys.stderr, flush=True)
    print(file=sys.stderr)
    return results


def _silent(function, task):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        return function(*task)


def simulate(label, draw, options, *arguments, draws=None):
    """An array of `draw(rng, *arguments)`. Each draw has its own seed, whatever the workers."""
    draws = draws or options.draws
    stream = [options.seed, zlib.crc32(label.encode())]
    batches = np.array_split(np.arange(draws), min(draws, 40))
    tasks = [(draw, stream, batch, arguments) for batch in batches]
    return np.concatenate(in_parallel(label, _batch, tasks, options.jobs))


def _batch(draw, stream, numbers, arguments):
    return np.array([draw(np.random.default_rng([*stream, i]), *arguments) for i in numbers])


def covers(limits, truth):
    return (limits[..., 0] <= truth) & (truth <= limits[..., 1])


def span(values, digits=3):
    return f"{np.nanmin(values):.{digits}f} to {np.nanmax(values):.{digits}f}"


def show(header, rows):
    """Print a Markdown table."""
    print()
    for row in (header, ["---"] * len(header), *rows):
        cells = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row)
        print("| " + " | ".join(cells) + " |", flush=True)
