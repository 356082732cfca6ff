"""Only the back end knows which kinds of device there are."""

import ast
import re

from helpers import ROOT

PLATFORMS = {"cpu", "gpu", "tpu", "cuda", "rocm"}
QUERIES = {"platform", "device_kind", "default_backend", "platform_dependent", "platform_version"}
OF_THE_OPERATING_SYSTEM = {("resources.py", "cpu"), ("resources.py", "cpu_count")}  # its control groups and cores


def names_of_devices(source):
    """Yield the identifiers and the one-word strings that name a device or ask for one's kind. Sentences may."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Constant) and node.value in PLATFORMS:
            yield node.value
        if isinstance(node, ast.Attribute) and node.attr in QUERIES and ast.unparse(node) != "sys.platform":
            yield node.attr
        for name in (getattr(node, field, None) for field in ("id", "attr", "name", "arg")):
            if isinstance(name, str) and PLATFORMS & set(re.split(r"s?(?:_|$)", name.lower())):
                yield name


def test_no_file_outside_the_back_end_names_a_device():
    files = [file for file in (ROOT / "jaxepi").rglob("*.py") if file.relative_to(ROOT).parts[1] != "backend"]
    found = {(file.name, name) for file in files for name in names_of_devices(file.read_text(encoding="utf-8"))}
    assert len(files) > 100 and not found - OF_THE_OPERATING_SYSTEM


def test_the_search_finds_names_in_code_and_not_in_sentences():
    source = "f(d.platform == 'tpu', on_cpu=idle_gpus, note='A GPU is fast.', output=sys.platform)"
    assert set(names_of_devices(source)) == {"platform", "tpu", "on_cpu", "idle_gpus"}
