import os
import subprocess
import sys

PROGRAM = """
import jax
from jesloo.cli.machine import use_compilation_cache
use_compilation_cache()
print(jax.jit(lambda x: x + 1)(1))
"""


def test_a_cache_entry_that_was_cut_short_is_replaced_in_silence(tmp_path):
    def start():
        variables = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
        variables.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, "-c", PROGRAM]
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        assert done.stdout == "2\n"
        return done.stderr

    start()
    (entry,) = tmp_path.glob("jesloo/*-cache")
    entry.write_bytes(entry.read_bytes()[:40])
    assert "Warning" not in start()
    assert entry.stat().st_size > 40
