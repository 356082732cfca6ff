"""This checkout beside another commit, in turns, each in a process of its own.

python benchmarks/releases.py COMMIT
"""

import contextlib
import os
import re
import subprocess
import sys
import tempfile

import numpy as np
from common import ROOT, announce, race

# Runs the reference workload for each line that it reads.
SERVER = """
import sys, jaxepi
for line in sys.stdin:
    run = jaxepi.simulate(jaxepi.models.sirs_logistic(), t_end=10, dt=0.01, paths=2**19, quantiles=())
    print(float(run.I_mean[-1]), flush=True)
"""
THRESHOLD = """
import sys, timeit, jaxepi
model = jaxepi.load_study(sys.argv[1]).model
first, *later = timeit.repeat(lambda: jaxepi.threshold(model), "import gc; gc.enable()", number=1, repeat=4)
print(first, min(later))
"""


@contextlib.contextmanager
def checked_out(commit):
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit, "jaxepi"], cwd=ROOT, check=True, capture_output=True)
        subprocess.run(["tar", "x"], cwd=folder, input=archive.stdout, check=True)
        yield folder


def reference(trees):
    def ask(server):
        print(file=server.stdin, flush=True)
        return float(server.stdout.readline())

    pipes = dict(stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
    with contextlib.ExitStack() as stack:  # Python finds the package in its working folder first
        servers = {
            name: stack.enter_context(subprocess.Popen([sys.executable, "-c", SERVER], cwd=tree, **pipes))
            for name, tree in trees.items()
        }
        times = race({name: lambda server=server: ask(server) for name, server in servers.items()}, rounds=9)
    print("\nReference workload   M path-steps/s   mean I")
    for name, (_, best, mean) in times.items():
        print(f"  {name:<19}{2**19 * 1000 / best / 1e6:14.1f}   {mean:.6g}")


def threshold(trees):
    study = re.search(r"```toml\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
    with tempfile.NamedTemporaryFile("w", suffix=".toml") as file:
        print(study, file=file, flush=True)

        def seconds(tree):
            command = [sys.executable, "-c", THRESHOLD, file.name]
            environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
            return list(map(float, subprocess.check_output(command, cwd=tree, env=environment).split()))

        rounds = np.array([list(map(seconds, trees.values())) for _ in range(3)])
    print("\nThe README's threshold, in seconds   first   again")
    for name, (first, again) in zip(trees, rounds.min(0)):
        print(f"  {name:<32}{first:8.2f}{again:8.3f}")


if __name__ == "__main__":
    announce()
    with checked_out(sys.argv[1]) as folder:
        for workload in (reference, threshold):
            workload({sys.argv[1]: folder, "this checkout": ROOT})
