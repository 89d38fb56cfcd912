import pytest

from beamsim import InputError
from beamsim.base.files import atomic_path, write_text


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])
def test_a_failed_write_keeps_the_old_file_and_leaves_nothing(tmp_path, failure):
    write_text(tmp_path / "a.txt", "old")
    with pytest.raises(failure), atomic_path(tmp_path / "a.txt") as draft:
        draft.write_text("half")
        raise failure
    assert [(f.name, f.read_text()) for f in tmp_path.iterdir()] == [("a.txt", "old")]


def test_a_file_never_replaces_a_folder(tmp_path):
    write_text(tmp_path / "folder" / "kept.txt", "kept")
    with pytest.raises(InputError, match="cannot be written"):
        write_text(tmp_path / "folder", "text")
    assert (tmp_path / "folder" / "kept.txt").read_text() == "kept"
