import subprocess
import sys
from pathlib import Path

import pytest

from jesloo._support.checks import takes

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


def test_nothing_tells_a_user_to_install_the_package_from_an_index():
    root = Path(__file__).parents[1]
    kinds = ("*.md", "docs/*.md", "configs/**/*.toml", "jesloo/**/*.py")
    files = (file for kind in kinds for file in root.glob(kind))
    assert [file.name for file in files if 'install "jesloo' in file.read_text("utf-8")] == []


@pytest.mark.skipif(sys.version_info < (3, 14), reason="Earlier annotations are evaluated at once.")
def test_a_simulators_annotation_may_name_what_is_imported_only_for_types():
    def simulator(x: Unimported, seed) -> float: ...

    assert takes(simulator, "seed")
