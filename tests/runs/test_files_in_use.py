"""Windows refuses to replace or delete a file that another program has open. Here a mock refuses."""

import errno
import os
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest
from support import BUSY, FIRST_TEN, one_draw

import jaxsens as js
from jaxsens import files
from jaxsens.compiler import cache
from jaxsens.runs import checkpoints


@pytest.fixture
def windows(monkeypatch):
    """`holds` says which paths are open elsewhere, and `waited` adds up the pauses, which take no time."""
    system = SimpleNamespace(holds=lambda path: False, waited=0.0)

    def refusing(action):
        def act(*paths, **options):
            if any(system.holds(Path(path)) and os.path.exists(path) for path in paths):
                raise PermissionError(errno.EACCES, "Access is denied")
            return action(*paths, **options)

        return act

    def sleep(seconds):
        system.waited += seconds

    monkeypatch.setattr(os, "replace", refusing(os.replace))
    monkeypatch.setattr(os, "unlink", refusing(os.unlink))
    monkeypatch.setattr(files, "time", SimpleNamespace(sleep=sleep))
    return system


@pytest.fixture
def saved(monkeypatch, tmp_path):
    """A checkpoint of 1,000 samples. Runs save at every chance."""
    monkeypatch.setattr(checkpoints, "_EVERY", 0.0)
    run(1000, tmp_path / "run.npz")
    return tmp_path / "run.npz"


def run(samples, checkpoint):
    return js.estimate(FIRST_TEN, BUSY, method="ipa", samples=samples, checkpoint=checkpoint)


def samples_in(checkpoint):
    return run(2, checkpoint).samples


def beside(path):
    return sorted(own.name for own in path.parent.iterdir())


def test_a_file_that_is_soon_let_go_is_replaced(windows, tmp_path):
    (path := tmp_path / "result").write_text("old")
    windows.holds = lambda own: windows.waited < 0.1
    files.write_atomically(path, "new")
    assert path.read_text() == "new" and beside(path) == ["result"] and windows.waited >= 0.1


def test_a_file_that_stays_open_is_kept_and_the_cause_named(windows, tmp_path):
    (path := tmp_path / "result").write_text("old")
    windows.holds = path.__eq__
    with pytest.raises(js.InputError, match="result: it is open in another program"):
        files.write_atomically(path, "new")
    assert path.read_text() == "old" and beside(path) == ["result"] and windows.waited < 1


@pytest.mark.slow
def test_a_run_outlasts_a_checkpoint_that_stays_open_and_loses_nothing(windows, saved):
    before, windows.holds = saved.read_bytes(), saved.__eq__
    with pytest.warns(UserWarning, match=r"progress is saved in .*run\.npz\.newer") as caught:
        held = run(5000, saved)
    assert len(caught) == 1 and windows.waited < 1
    assert held.samples == 5000 and saved.read_bytes() == before
    windows.holds = lambda path: False
    assert run(2, saved).rows == held.rows
    assert beside(saved) == ["run.npz"] and samples_in(saved) == 5000


def test_the_next_save_tries_again(windows, saved):
    with pytest.warns(UserWarning, match="cannot be replaced") as caught:
        windows.holds = lambda path: path == saved and not len(caught)
        run(5000, saved)
    assert beside(saved) == ["run.npz"] and samples_in(saved) == 5000


def test_a_run_outlasts_a_spare_that_is_open_too(windows, saved):
    windows.holds = saved.__eq__
    with pytest.warns(UserWarning):
        run(2000, saved)
    windows.holds = lambda path: path.name.startswith("run.npz")
    with pytest.warns(UserWarning, match=r"run\.npz\.newer holds the last progress that was saved"):
        assert run(5000, saved).samples == 5000
    windows.holds = lambda path: False
    assert samples_in(saved) == 2000


def test_a_spare_that_was_left_behind_is_not_resumed(windows, saved):
    spare = Path(f"{saved}.newer")
    spare.write_bytes(saved.read_bytes())
    os.utime(spare, (0, 0))
    windows.holds = spare.__eq__
    run(5000, saved)
    assert spare.exists() and samples_in(saved) == 5000
    saved.unlink()
    windows.holds = lambda path: False
    os.utime(spare)
    assert samples_in(saved) == 2 and not spare.exists()


def test_a_checkpoint_that_can_never_be_written_is_refused_before_the_run(tmp_path):
    with warnings.catch_warnings(action="error"), pytest.raises(js.InputError, match="cannot write"):
        run(1000, tmp_path / "missing" / "run.npz")


def test_a_checkpoint_that_cannot_be_read_is_not_called_damaged(monkeypatch, saved):
    read = Path.read_bytes

    def locked(path):
        if path == saved:
            raise PermissionError(errno.EACCES, "Permission denied")
        return read(path)

    monkeypatch.setattr(Path, "read_bytes", locked)
    with pytest.raises(js.InputError, match=r"cannot read checkpoint .*Permission denied"):
        run(2000, saved)


@pytest.mark.slow
def test_a_search_outlasts_it_too(windows, tmp_path):
    study = one_draw(lambda p: js.Normal(p["m"], 1), cost=js.Mean(lambda o, p: (o["x"] - 2) ** 2))
    options = {"minimize": "cost", "variables": {"m": {}}, "iterations": 150, "samples": 1000}
    windows.holds = (saved := tmp_path / "search.npz").__eq__
    with pytest.warns(UserWarning, match=r"search\.npz\.newer"):
        best = js.optimize(study, {"m": 0.0}, checkpoint=saved, **options)
    assert best.solution["m"] == pytest.approx(2, abs=0.1) and beside(saved) == ["search.npz", "search.npz.newer"]


def test_a_cache_whose_files_are_all_open_costs_only_time(windows, monkeypatch, tmp_path):
    monkeypatch.setattr(cache, "_folder", tmp_path)
    cache.write("a", b"first")
    monkeypatch.setattr(cache, "MAX_BYTES", 0)
    windows.holds = lambda path: True
    cache.write("a", b"second")
    assert cache.read("a") == b"first"
    windows.holds = lambda path: False
    cache.trim(tmp_path)
    assert not list(tmp_path.iterdir())
