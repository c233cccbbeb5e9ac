from pathlib import Path

import pytest
from support import run_python


@pytest.mark.parametrize("kind", [pytest.param("fixed", marks=pytest.mark.exhaustive), "adaptive"])
def test_ensembles_and_sharded_states_on_four_devices(kind):
    assert "all agree" in run_python(
        Path(__file__).with_name("on_four_devices.py"),
        kind,
        JAX_NUM_CPU_DEVICES="4",
    )
