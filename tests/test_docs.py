"""Runs the code in the README and the docs. `.ci/run` runs the README's two shell commands."""

import os
import re
import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.helpers import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW_PAGES = {"accuracy.md", "controls.md", "estimation.md", "methods.md", "models.md", "people.md"}


def _blocks(page):
    """Each block's language, file name if it has one, and code."""
    return re.findall(r'^```(\w*)(?: title="(.*?)")?\n(.*?)^```$', page.read_text(), re.M | re.S)


def _snippets(page):
    return [code for language, name, code in _blocks(page) if language == "python" and not name]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW_PAGES))
        for page in PAGES
        if _snippets(page)
    ],
)
def test_snippets_run_and_print_numbers(page, capsys):
    preamble = [] if page.name == "README.md" else _snippets(ROOT / "docs/index.md")
    exec("\n".join([*preamble, *_snippets(page)]), {"__name__": __name__})
    output = capsys.readouterr().out
    assert output or page.name == "index.md"
    assert not re.search(r"\bnan\b|Converged: NO|False", output)


def test_no_block_is_left_unrun():
    for page in PAGES:
        for language, name, code in _blocks(page):
            in_ci = page.name == "README.md" and re.fullmatch(
                r"python -m pip .* -m (jaxddc|pytest)\n", code
            )
            assert in_ci or (page.name == "batches.md" if name else language == "python"), (
                page,
                code,
            )


def test_the_slurm_script_with_a_stand_in_for_srun(tmp_path):
    for _, name, code in _blocks(ROOT / "docs/batches.md"):
        if name:
            (tmp_path / name).write_text(code)
    (tmp_path / "srun").write_text(f'#!/bin/sh\nshift\nexec "{sys.executable}" "$@"\n')
    (tmp_path / "srun").chmod(0o755)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {
        **os.environ,
        **dict.fromkeys(["SLURM_JOB_ID", "SLURM_NTASKS", "SLURM_STEP_NUM_NODES"], "1"),
        **dict.fromkeys(["SLURM_PROCID", "SLURM_LOCALID"], "0"),
        **dict.fromkeys(["JAX_COORDINATOR_ADDRESS", "JAX_COORDINATOR_BIND_ADDRESS"], address),
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
    }
    subprocess.run(["sh", "study.sbatch"], cwd=tmp_path, env=environment, check=True, timeout=120)
    values = np.load(tmp_path / "values.npy")
    assert values.shape == (1000, 20) and (np.diff(values, axis=0) < 0).all()
