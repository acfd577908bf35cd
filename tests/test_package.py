import subprocess
import sys

IMPORT = """
import sys, jax
before = dict(jax.config.values)
import jesloo
assert all(jax.config.values[name] == value for name, value in before.items())
assert not {"matplotlib", "dask", "distributed", "skfem", "pydantic", "aiohttp"} & set(sys.modules)
"""


def test_importing_changes_no_jax_setting_and_loads_no_heavy_library():
    done = subprocess.run([sys.executable, "-c", IMPORT], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
