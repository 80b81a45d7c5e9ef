"""What a job's code reads is part of its identity."""

import os
import subprocess
import sys
import types

import pytest

from fanova_jax.batch.jobs import Job
from fanova_jax.inference.options import Options
from tests.tiny import tiny_model

SCRIPTS = {
    "a global": "LIMIT = {}\ndef summarise(fit): return LIMIT",
    "in a comprehension": "LIMIT = {}\ndef summarise(fit): return [lambda: LIMIT for _ in 'a']",
    "a helper's global": "LIMIT = {}\ndef helper(): return LIMIT\nsummarise = lambda fit: helper()",
    "a helper's code": "def helper(): return helper, {}\nsummarise = lambda fit: helper()",
    "a long array": "import numpy as np\nA = np.zeros(9999); A[5000] = {}\nsummarise = lambda f: A",
    "a table": "import pandas as pd\nT = pd.DataFrame([['a', {}]])\nsummarise = lambda fit: T",
    "a library's function": "import numpy as np\nF = [0, np.mean, np.median][{}]\n"
    "summarise = lambda fit: F(fit)",
    "a module's attribute": "import settings\nsettings.LIMIT = {}\n"
    "summarise = lambda fit: settings.LIMIT",
    "an object's state": "class S:\n def __call__(self, fit): return self.x\n"
    "summarise = S(); summarise.x = {}",
    "a method's code": "class S:\n def of(self, fit): return {}\nsummarise = S().of",
    "a class's attribute": "class C: limit = {}\nsummarise = lambda fit: C.limit",
    "a partial": "import functools\nN = {}\nsummarise = functools.partial(lambda a, f: N, 0)",
    "a set": "S = set(['a', 'b', 'c', str({})])\nsummarise = lambda fit: S",
    "a kernel's code": "import fanova_jax as fj\nsummarise = None\n"
    "class K(fj.kernels.Matern):\n def at(self, s): return {} * super().at(s)\nkernel = K()",
}


def identity(script, number):
    sys.modules.setdefault("settings", types.ModuleType("settings"))
    names = {"__name__": "__main__"}
    try:
        exec(script.format(number), names)
        return Job(tiny_model(kernel=names.get("kernel")), Options(), names["summarise"]).identity
    finally:
        del sys.modules["settings"]


@pytest.mark.parametrize("change", SCRIPTS)
def test_a_change_is_seen_and_only_a_change(change):
    first, again, other = (identity(SCRIPTS[change], number) for number in (1, 1, 2))
    assert first == again != other


def test_every_process_agrees():
    code = f"from {__name__} import *; print([identity(own, 1) for own in SCRIPTS.values()])"
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": os.pathsep.join(sys.path)}
    printed = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert printed.strip() == str([identity(script, 1) for script in SCRIPTS.values()])
