"""Whatever is wrong with the cache of compiled kernels, they run and give the right answer."""

import resource
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import jma_kernels
from jma_kernels.jit import kernel

MARK = 0x12345678
CUT_A_TILE = """
tile = numpy.zeros((1, 1, 2), numpy.uint32)
cut_tile(numpy.full((1, 1, 1), 7, numpy.uint32), 0, 0, tile)
print(*tile.ravel())
"""
IMPORTS = "import numpy; from jma_kernels.tiles import cut_tile\n"
TILE_WITH_NAN, TILE_WITH_NINE = f"7 {0x7FC00000}\n", "7 9\n"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def package(tmp_path, monkeypatch):
    """Return a copy of the kernels that a test may change, and that the processes which it starts import."""
    copy = tmp_path / "site" / "jma_kernels"
    shutil.copytree(Path(jma_kernels.__file__).parent, copy, ignore=lambda *_: ["__pycache__"])
    monkeypatch.setenv("PYTHONPATH", str(copy.parent))
    return copy


def add_mark(value: int):
    return value + MARK


def subtract_mark(value: int):
    return value - MARK


def comes_from_the_cache(function=add_mark):
    """Run a kernel as a new process would, check its answer, and say whether Numba had it cached."""
    dispatcher = kernel(function).compiled()
    assert dispatcher(1) == function(1)
    return bool(dispatcher.stats.cache_hits)


def python(script, **options):
    done = subprocess.run([sys.executable, "-B", "-c", script], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def pad_with_nine(package):
    """Return a statement that changes a constant which the kernel takes from another file."""
    changed = (package / "types.py").read_text().replace("0x7FC00000", "9")
    return f"open({str(package / 'types.py')!r}, 'w').write({changed!r})\n"


def test_a_kernel_is_numbas_own_dispatcher_with_a_cache_and_without_the_gil(cache):
    dispatcher = kernel(add_mark).compiled()
    assert dispatcher.targetoptions["nogil"]
    assert Path(dispatcher.stats.cache_path).is_relative_to(cache)


def test_other_libraries_keep_their_own_cache_folder(cache):
    numba.config.reload_config()
    kernel(add_mark).compiled()
    assert str(cache) == numba.config.CACHE_DIR


DAMAGE = {
    "empty": lambda content: b"",
    "cut": lambda content: content[: len(content) // 2],
    "one byte short": lambda content: content[:-1],
    "zeros": lambda content: bytes(len(content)),
    "noise": lambda content: np.random.default_rng(0).bytes(len(content)),
}


@pytest.mark.parametrize("file", ["*.nbi", "*.nbc", "checksum"])
@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(cache, caplog, file, damage):
    assert not comes_from_the_cache()
    assert comes_from_the_cache()
    assert caplog.text == ""
    (path,) = cache.rglob(file)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert not comes_from_the_cache()
    assert f"the kernel cache in {cache} is damaged" in caplog.text
    assert comes_from_the_cache()


def test_changed_machine_code_is_not_run(cache):
    """Numba itself would load it, and add another number."""
    comes_from_the_cache()
    (path,) = cache.rglob("*.nbc")
    assert MARK.to_bytes(4, "little") in path.read_bytes()
    path.write_bytes(path.read_bytes().replace(MARK.to_bytes(4, "little"), b"\1\2\3\4"))
    assert not comes_from_the_cache()


def test_another_kernels_code_is_not_run(cache):
    comes_from_the_cache(add_mark)
    comes_from_the_cache(subtract_mark)
    shutil.copyfile(*sorted(cache.rglob("*.nbc"), reverse=True))
    assert not comes_from_the_cache(add_mark)


def test_code_with_bounds_checks_is_cached_apart(cache, monkeypatch):
    comes_from_the_cache()
    monkeypatch.setattr(numba.config, "BOUNDSCHECK", 1)
    assert not comes_from_the_cache()


@pytest.mark.integration
def test_a_change_to_a_shared_file_reaches_a_cached_kernel(cache, package):
    assert python(IMPORTS + CUT_A_TILE).stdout == TILE_WITH_NAN
    python(pad_with_nine(package))
    assert python(IMPORTS + CUT_A_TILE).stdout == TILE_WITH_NINE


@pytest.mark.integration
def test_an_upgrade_before_the_first_call_leaves_no_old_code_in_the_cache(cache, package):
    assert python(IMPORTS + pad_with_nine(package) + CUT_A_TILE).stdout == TILE_WITH_NAN
    assert python(IMPORTS + CUT_A_TILE).stdout == TILE_WITH_NINE


@pytest.mark.integration
def test_of_processes_that_start_together_one_compiles(cache):
    script = IMPORTS + CUT_A_TILE + "from jma_kernels.tiles import _cut\n"
    script += "print(len(_cut.compiled().stats.cache_misses))"
    started = [subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) for _ in range(4)]
    outputs = sorted(process.communicate()[0].decode() for process in started)
    assert outputs == [f"{TILE_WITH_NAN}{compilations}\n" for compilations in (0, 0, 0, 1)]


@pytest.mark.integration
def test_a_read_only_install_caches_in_the_home_folder(tmp_path, package, monkeypatch):
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    (package / "__pycache__").touch()
    done = python(IMPORTS + CUT_A_TILE)
    assert done.stdout == TILE_WITH_NAN
    assert done.stderr == ""
    assert len(list((tmp_path / "home/jma-ingest").rglob("*.nbc"))) == 1


def test_a_cache_that_cannot_be_made_is_named_once(cache, caplog):
    cache.touch()
    assert not comes_from_the_cache()
    assert not comes_from_the_cache()
    assert caplog.text.count(f"the kernel cache in {cache} takes no writes") == 1


@pytest.mark.integration
def test_a_cache_without_room_is_named_and_keeps_no_half_of_a_kernel(cache):
    done = python(
        IMPORTS + CUT_A_TILE, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))
    )
    assert done.stdout == TILE_WITH_NAN
    assert f"the kernel cache in {cache} takes no writes: File too large" in done.stderr
    assert list(cache.rglob("*.nb[ic]")) == []
