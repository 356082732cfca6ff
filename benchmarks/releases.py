"""This checkout beside another commit, in turns, each in a process of its own.

python benchmarks/releases.py COMMIT
"""

import contextlib
import subprocess
import sys
import tempfile

from common import ROOT, announce, race

# Runs the reference workload for each line that it reads.
SERVER = """
import sys, jaxepi
for line in sys.stdin:
    run = jaxepi.simulate(jaxepi.models.sirs_logistic(), t_end=10, dt=0.01, paths=2**19, quantiles=())
    print(float(run.I_mean[-1]), flush=True)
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


if __name__ == "__main__":
    announce()
    with checked_out(sys.argv[1]) as folder:
        reference({sys.argv[1]: folder, "this checkout": ROOT})
