import json
import re
import socket
import subprocess
import sys

import pytest
from support import ROOT, run_python

EXAMPLES = ROOT / "examples"
# The number that each one prints, and the range that it must lie in.
CLAIMS = {
    "sweep": (r"eis2: order ([\d.]+)", 2.9, 3.1),
    "fit_parameter": (r"length ([\d.]+)", 1.699999, 1.700001),
    "learn_scheme": (r"gain ([\d.]+)", 1.5, 1000),
    "own_loop": (r"(?s)judged exactly.*pmatrix.*RK4.*gain ([\d.]+)", 1.5, 1000),
    "tailor_scheme": (r"share of ([\d.]+)", 0.3, 0.95),
    "bayesian_fit": (r"within ([\d.]+)", 0, 3),
    "inhibition": (r"eis2: .* slope ([\d.]+)", 0.9, 1.1),
    "noisy_data": (r"relative error ([\d.]+)", 0, 0.05),
    "neural_ode": (r"unseen starts ([\d.]+)", 0, 0.05),
    "reaction_rates": (r"relative error ([\d.]+)", 0, 0.03),
    "turing_pattern": (r"supply is ([\d.]+)", 0.8999, 0.9001),
    "burgers": (r"(?s)stable6: [^\n]* by 0\.0*[1-9].*ssp4: .* by (-?[\d.]+)", -1, 1e-12),
    "controller": (r"upright within ([\d.]+)", 0, 0.05),
    "dosing": (r"square miss ([\d.]+)", 0, 0.25),
    "bouncing_ball": (r"lands at ([\d.]+)", 5.999, 6.001),
    "steady_state": (r"level of ([\d.]+)", 3.95, 4.05),  # At 4 it is symmetric, and heads for a saddle.
    "method_of_lines": (r"solution ([\d.]+)", 0, 0.003),  # The differences in space alone cost 0.0025.
}


NAMES = sorted({path.stem for path in EXAMPLES.glob("*.py")} - {"two_processes"})


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.exhaustive(
    keep=sorted(set(NAMES) - {"tailor_scheme", "own_loop", "learn_scheme", "neural_ode", "turing_pattern"})
)
def test_an_example_shows_what_it_claims(name, tmp_path):
    script = EXAMPLES / f"{name}.py"
    pattern, low, high = CLAIMS[name]
    output = run_python(script, cwd=tmp_path, MPLBACKEND="Agg")
    assert low <= float(re.search(pattern, output)[1]) <= high
    assert (tmp_path / f"{name}.png").exists() == ("matplotlib" in script.read_text())


def test_two_processes_agree_with_one():
    script = EXAMPLES / "two_processes.py"
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, script, "--coordinator", address, "--processes", "2", "--id"]
    pair = [subprocess.Popen([*command, str(i)], stdout=subprocess.PIPE, text=True) for i in range(2)]
    try:
        outputs = [process.communicate(timeout=200)[0] for process in pair]
    finally:
        for process in pair:
            process.kill()
            process.wait()
    alone = json.loads(run_python(script))
    for output in outputs:
        assert json.loads(re.search(r"\{.*\}", output)[0]) == pytest.approx(alone | {"processes": 2}, rel=1e-9)
