"""Where the CPU's kernels come from, and what happens without them."""

import shutil
import site
from pathlib import Path

import pytest
from cases import Case, workdays

import evlayers
from evlayers.kernels import build, cpu


@pytest.fixture
def unbuilt(tmp_path, monkeypatch):
    """As in a clone that was never installed. Gives a build, under the name that is looked for."""
    built = tmp_path / "kernels.so"
    shutil.copy(cpu.library().path, built)
    monkeypatch.setenv("EVLAYERS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setattr(build, "library_name", lambda _: built.name)
    monkeypatch.setattr(build, "compilers", list)
    cpu.library.cache_clear()
    yield built
    cpu.library.cache_clear()


def copying(built):
    """A compiler whose output, the last argument, is `built`."""
    return lambda: [["sh", "-c", 'for last; do :; done; cp "$0" "$last"', str(built)]]


def files_of_the_package():
    files = Path(evlayers.__file__).parent.rglob("*")
    return {path for path in files if "__pycache__" not in path.parts}


def test_without_a_compiler_pytorch_solves_and_says_so(unbuilt):
    days = workdays(1, 2, 8)
    with pytest.warns(UserWarning, match="no C\\+\\+ compiler.*pip install ziglang"):
        assert Case(days).layer()(days).solved.all()


def test_a_clone_takes_the_installed_copys_build(unbuilt, tmp_path, monkeypatch):
    folder = tmp_path / "site" / "evlayers" / "kernels"
    folder.mkdir(parents=True)
    shutil.copy(unbuilt, folder)
    monkeypatch.setattr(site, "getsitepackages", lambda: [str(tmp_path / "site")])
    assert cpu.library().path.parent == folder


@pytest.mark.parametrize("cache", ["empty", "damaged", "unwritable"])
def test_a_build_on_first_use_leaves_the_package_alone(cache, unbuilt, tmp_path, monkeypatch):
    folder, before = tmp_path / "cache", files_of_the_package()
    if cache == "damaged":
        folder.mkdir()
        (folder / unbuilt.name).write_text("not a library")
    elif cache == "unwritable":
        folder.write_text("a file in the folder's place")
    monkeypatch.setattr(build, "compilers", copying(unbuilt))
    assert (cpu.library().path.parent == folder) == (cache != "unwritable")
    assert cpu.library().function("solver_size")(0, 0) > 0
    assert files_of_the_package() == before
