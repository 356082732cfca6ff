"""This checkout beside another commit, in turns, each in a process of its own.

python benchmarks/releases.py COMMIT [speed] [first] [cold]
"""

import compileall
import contextlib
import functools
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import ROOT, announce, race
from workloads import FIRST_RESULTS, WORKLOADS

SERVER = [sys.executable, str(ROOT / "benchmarks/workloads.py")]
# Gives the seconds of a command, without JAX's import.
COLD = """
import time, jax.numpy
began = time.perf_counter()
from jaxepi.cli.main import main
main()
print(time.perf_counter() - began)
"""
RUN = "run mine.toml --t-end 50 --extinct-below 1e-4 --grid sigma=0.5:1.1:4"
COMMANDS = {
    "threshold": "threshold mine.toml",
    "run --no-check-step": f"{RUN} --no-check-step",
    "run": RUN,
    "calibrate": "calibrate sis fadeouts.csv --fit sigma --extinct-below 1e-3 --dt 0.05 --scheme log-milstein",
}


@contextlib.contextmanager
def checked_out(commit):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit, "jaxepi"], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
        yield folder


def environment(tree):
    return os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONPATH": str(tree), "PYTHONUTF8": "1"}


def speed(trees):
    def ask(server, name):
        print(name, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    print(f"\nM path-steps a second: {', '.join(trees)}, and their ratio; then both results")
    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, encoding="utf-8")
    with contextlib.ExitStack() as stack:
        servers = [stack.enter_context(subprocess.Popen(SERVER, env=environment(t), **pipes)) for t in trees.values()]
        for name, (path_steps, _) in WORKLOADS.items():
            times = race({server: functools.partial(ask, server, name) for server in servers}, rounds=7).values()
            then, now = (path_steps / best / 1e6 for _, best, _ in times)
            results = "".join(f"{result:14.7g}" for _, _, result in times)
            print(f"  {name:<40}{then:8.4g}{now:8.4g}{now / then:7.2f}{results}", flush=True)


def first(trees):
    def seconds(tree, name):
        done = subprocess.run([*SERVER, "first", name], env=environment(tree), check=True, capture_output=True)
        return list(map(float, done.stdout.split()))

    print(f"\nSeconds to build a model, and then to its first result: {', '.join(trees)}")
    for name in FIRST_RESULTS:
        both = (seconds(tree, name) for tree in trees.values())
        print(f"  {name:<40}" + "".join(f"{building:10.2f} + {running:5.2f}" for building, running in both), flush=True)


def readme_study():
    return re.search(r"```toml\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]


def cold_seconds(tree, command):
    """In an empty folder, with no compiled code kept."""
    if not (Path(tree) / "jaxepi/ensemble/pilot.py").exists():  # a release that has no check of the step
        command = command.removesuffix(" --no-check-step")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mine.toml").write_text(readme_study())
        shutil.copy(ROOT / "examples/sis_extinctions.csv", f"{folder}/fadeouts.csv")
        run = [sys.executable, "-c", COLD, *command.split()]
        done = subprocess.run(run, cwd=folder, env=environment(tree), check=True, capture_output=True)
    return float(done.stdout.split()[-1])


def cold(trees):
    print(f"\nCold starts, the best of two, in seconds: {', '.join(trees)}, and their ratio")
    for name, command in COMMANDS.items():
        then, now = np.min([[cold_seconds(tree, command) for tree in trees.values()] for _ in range(2)], 0)
        print(f"  {name:<28}{then:7.2f}{now:7.2f}{now / then:7.2f}", flush=True)


if __name__ == "__main__":
    announce()
    with checked_out(sys.argv[1]) as folder:
        for tree in (folder, ROOT):
            compileall.compile_dir(Path(tree, "jaxepi"), quiet=1)  # as an installation does
        for part in sys.argv[2:] or ["speed", "first", "cold"]:
            {"speed": speed, "first": first, "cold": cold}[part]({sys.argv[1]: folder, "this checkout": ROOT})
