import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import irl_lightning as irl
from tests.estimators.problems import ANCHOR, UTILITY, bus_data, fit

CASES = {"GLADIUS": ANCHOR, "DeepPQR": ANCHOR, "IQLearn": ANCHOR, "TDCCP": UTILITY | {"method": "avi"}}
SCRIPT = """
import sys
import irl_lightning as irl
from tests.estimators.problems import bus_data
from tests.estimators.test_two_processes import CASES

for name, arguments in CASES.items():
    irl.fit(getattr(irl, name)(**arguments), bus_data(), devices=2, out=f"{sys.argv[1]}/{name}", logger=False)
"""


def test_two_processes_agree_with_one(tmp_path):
    (script := tmp_path / "script.py").write_text(SCRIPT)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[2]), "OMP_NUM_THREADS": "1"}
    subprocess.run([sys.executable, script, tmp_path], check=True, env=environment, timeout=600)
    states = pd.DataFrame({"mileage": range(1, 7)})
    for name, arguments in CASES.items():
        one, two = fit(getattr(irl, name)(**arguments), bus_data()), irl.load(tmp_path / name)
        np.testing.assert_allclose(two.reward(states), one.reward(states), rtol=0.02, err_msg=name)
        assert abs(two.loglik - one.loglik) < 0.2
