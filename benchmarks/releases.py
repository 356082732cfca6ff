"""This checkout beside another commit, in turns, each in a process of its own.

python benchmarks/releases.py COMMIT [reference] [cold]
"""

import compileall
import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import ROOT, announce, race

# Runs the reference workload for each line that it reads.
SERVER = """
import sys, jaxepi
for line in sys.stdin:
    run = jaxepi.simulate(jaxepi.models.sirs_logistic(), t_end=10, dt=0.01, paths=2**19, quantiles=())
    print(float(run.I_mean[-1]), flush=True)
"""
# Gives the seconds of a command, or of the first result for 20 states, without JAX's import.
COLD = """
import sys, time, jax.numpy
began = time.perf_counter()
if sys.argv[1] == "chain":
    import jaxepi, large
    jaxepi.simulate(large.chain(20).model, t_end=40, dt=0.1, paths=1024, quantiles=(), keep_paths=0, scheme="euler")
else:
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
    "first result for 20 states": "chain",
}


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


def readme_study():
    return re.search(r"```toml\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]


def cold_seconds(tree, command):
    """In an empty folder, with no compiled code kept."""
    if not (Path(tree) / "jaxepi/ensemble/pilot.py").exists():  # a release that has no check of the step
        command = command.removesuffix(" --no-check-step")
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "false", "PYTHONPATH": f"{tree}{os.pathsep}{ROOT / 'benchmarks'}"}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mine.toml").write_text(readme_study())
        shutil.copy(ROOT / "examples/sis_extinctions.csv", f"{folder}/fadeouts.csv")
        run = [sys.executable, "-c", COLD, *command.split()]
        done = subprocess.run(run, cwd=folder, env=os.environ | settings, check=True, capture_output=True)
    return float(done.stdout.split()[-1])


def cold(trees):
    for tree in trees.values():
        compileall.compile_dir(Path(tree, "jaxepi"), quiet=1)  # as an installation does
    print(f"\nCold starts, the best of two, in seconds: {', '.join(trees)}, and their ratio")
    for name, command in COMMANDS.items():
        then, now = np.min([[cold_seconds(tree, command) for tree in trees.values()] for _ in range(2)], 0)
        print(f"  {name:<28}{then:7.2f}{now:7.2f}{now / then:7.2f}", flush=True)


if __name__ == "__main__":
    announce()
    with checked_out(sys.argv[1]) as folder:
        for part in sys.argv[2:] or ["reference", "cold"]:
            {"reference": reference, "cold": cold}[part]({sys.argv[1]: folder, "this checkout": ROOT})
