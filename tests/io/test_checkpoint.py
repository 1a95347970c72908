import os

import numpy as np
import pytest

from jaxpat.io import Checkpoint

IMAGE = np.arange(20.0).reshape(5, 4)


def test_a_checkpoint_resumes_only_with_the_same_settings(tmp_path):
    start = lambda alpha: Checkpoint(
        tmp_path / "out.npz",
        (2, 2, 5, 4),
        {"solve": {"alpha": alpha, "fov": (1, 2)}},
        with_std=True,
    )
    start(3)  # Nothing is finished, so the next one replaces it.
    first = start(1)
    first.put(1, 0, IMAGE, {"residual": np.float32(0.5)}, std=2 * IMAGE)
    np.testing.assert_array_equal(first.images[1, 0], IMAGE)
    with pytest.raises(ValueError, match="solve.alpha was 1 and is now 2.*delete that folder"):
        start(2)
    again = start(1)
    assert [again.done(*index) for index in np.ndindex(2, 2)] == [False, False, True, False]
    assert again.info(1, 0) == {"residual": 0.5}
    np.testing.assert_array_equal(again.stds[1, 0], 2 * IMAGE)
    again.remove()
    assert os.listdir(tmp_path) == []


def test_an_interrupted_image_is_not_done(tmp_path, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    checkpoint = Checkpoint(tmp_path / "out.npz", (2, 1, 5, 4), {})
    checkpoint.put(0, 0, IMAGE, {})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(os, "fsync", interrupt)
        checkpoint.put(1, 0, IMAGE, {})
    again = Checkpoint(tmp_path / "out.npz", (2, 1, 5, 4), {})
    assert again.done(0, 0) and not again.done(1, 0)
    os.truncate(tmp_path / "out.npz.partial/images.npy", 150)
    with pytest.raises(ValueError, match="damaged"):
        Checkpoint(tmp_path / "out.npz", (2, 1, 5, 4), {})


def test_a_checkpoint_leaves_other_files_alone(tmp_path):
    (tmp_path / "out.npz.partial").mkdir()
    (tmp_path / "out.npz.partial/notes.txt").write_text("mine")
    with pytest.raises(FileExistsError, match="holds something else"):
        Checkpoint(tmp_path / "out.npz", (1, 1, 5, 4), {})
    assert (tmp_path / "out.npz.partial/notes.txt").exists()
