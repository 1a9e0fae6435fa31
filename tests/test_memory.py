import epiuq as eq
import pytest
from epiuq import resources


@pytest.mark.parametrize("names", resources._MEMORY_FILES, ids=["version 2", "version 1"])
def test_a_containers_limit_counts_and_its_file_cache_does_not(names, tmp_path, monkeypatch):
    (tmp_path / "memory").mkdir()
    for name, text in zip(names, ["50000000\n", "45000000\n", "anon 1\ninactive_file 5000000\n"]):
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(resources, "_CONTROL_GROUP", tmp_path)
    assert resources.free_memory() == 10_000_000
    noisy = eq.Model({"x": "0"}, {}, {"x": 1}, noise={"W": {"x": 0.01}})
    with pytest.raises(ValueError, match="would need"):
        eq.monte_carlo(noisy, range(100), samples=1_000_000, keep_paths=True)
    (tmp_path / names[0]).write_text("max\n")
    assert resources.free_memory() > 10_000_000
