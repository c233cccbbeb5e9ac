from pathlib import Path

import pytest
from support import run_python


@pytest.mark.parametrize("part", ["ensembles", "meshes", "states"])
@pytest.mark.parametrize("kind", ["fixed", "adaptive"])
@pytest.mark.exhaustive(keep=["fixed-ensembles", "adaptive-meshes", "adaptive-states"])
def test_on_four_devices(kind, part):
    assert "all agree" in run_python(
        Path(__file__).with_name("on_four_devices.py"), kind, part, JAX_NUM_CPU_DEVICES="4"
    )


@pytest.mark.exhaustive
def test_switches_stiff_steps_and_dense_output_on_an_explicit_mesh():
    test_on_four_devices("adaptive", "options")
