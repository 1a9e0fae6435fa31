import os
import subprocess
import sys

SCRIPT = """
import epiuq as eq
from numba.core import event
model = eq.Model({"x": "-x"}, {}, {"x": 1}, noise={"W": {"x": 0.1}})
with event.install_recorder("numba:run_pass") as passes:
    print(eq.monte_carlo(model, [1], samples=100, seed=1).mean["x"].item(), bool(passes.buffer))
"""


def run_together(cache, count=1):
    environment = os.environ | {"EPIUQ_CACHE": str(cache)}
    command = [sys.executable, "-c", SCRIPT]
    started = [
        subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True) for _ in range(count)
    ]
    return [process.communicate()[0].split() for process in started]


def test_the_cache_survives_races_damage_and_being_unwritable(tmp_path):
    cache = tmp_path / "cache"
    (answer, _), *others = run_together(cache, 3)
    assert [other[0] for other in others] == [answer, answer]
    assert run_together(cache) == [[answer, "False"]]

    for index, path in enumerate(sorted(cache.iterdir())):
        content = bytearray(path.read_bytes())
        content[len(content) // 3] ^= 0xFF
        path.write_bytes(content if index % 2 else content[:20])
    assert run_together(cache) == [[answer, "True"]]
    assert run_together(cache) == [[answer, "False"]]

    (tmp_path / "file").touch()
    assert run_together(tmp_path / "file" / "cache") == [[answer, "True"]]
