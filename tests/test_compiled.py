"""A wheel has its call path compiled, and must then behave just the same."""

import os
import shutil
import subprocess
import sys
import zipfile

import pytest

from tests.support.programs import ROOT, require

SUITES = [
    *(f"tests/{folder}" for folder in ("pcscf", "as_app", "mrf", "ims_stack/diameter")),
    *(f"tests/prioshare/test_{name}.py" for name in ("stories", "check", "lab", "logs", "pacing")),
    "--deselect=tests/pcscf/test_overload.py::test_a_refusal_is_the_same_with_and_without_the_parser",  # it patches
]


def build_wheel(folder, **environment):
    """Returns the copied source and the wheel's compiled files."""
    source = folder / "main"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "*venv"))
    command = [sys.executable, "-m", "build", "--wheel", "--no-isolation"]
    built = subprocess.run(command, cwd=source, env=os.environ | environment, capture_output=True, text=True)
    assert built.returncode == 0, built.stdout[-3000:] + built.stderr[-3000:]
    with zipfile.ZipFile(next(source.glob("dist/*.whl"))) as wheel:
        assert "pcscf/router.py" in wheel.namelist()
        compiled = [name for name in wheel.namelist() if name.endswith(".so")]
        wheel.extractall(source, compiled)
    return source, compiled


@pytest.mark.timeout(900)
def test_the_compiled_modules_pass_the_same_tests(tmp_path):
    require("gcc")
    source, _ = build_wheel(tmp_path, PRIOSHARE_COMPILE="1")
    (tmp_path / "shared").symlink_to(ROOT.parent / "shared")

    def run(*arguments):
        return subprocess.run([sys.executable, *arguments], cwd=source, capture_output=True, text=True)

    assert run("-c", "import pcscf.router; print(pcscf.router.__file__)").stdout.strip().endswith(".so")
    stack = [str(path) for path in source.glob("tests/ims_stack/test_*.py")]
    tested = run("-m", "pytest", "-q", "--tb=short", "--maxfail=5", f"--basetemp={tmp_path / 'inner'}", *SUITES, *stack)
    assert tested.returncode == 0, tested.stdout[-8000:]


@pytest.mark.parametrize("compiler", ["no-such-compiler", "false"])
def test_a_wheel_is_built_with_no_working_compiler(tmp_path, compiler):
    assert build_wheel(tmp_path, CC=compiler, PRIOSHARE_COMPILE="")[1] == []
