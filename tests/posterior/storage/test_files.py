import os

import pytest

from fanova_jax import InputError
from fanova_jax.posterior.storage.files import atomic_path


@pytest.fixture(params=["with hard links", "without"])
def target(request, tmp_path, monkeypatch):
    def refuse(*paths):
        raise PermissionError

    if request.param == "without":
        monkeypatch.setattr(os, "link", refuse)
    return tmp_path / "new" / "table.csv"


def write(path, text, overwrite=False):
    with atomic_path(path, overwrite) as temporary:
        temporary.write_text(text)


def test_overwrites_only_when_asked(target):
    write(target, "first")
    with pytest.raises(InputError, match="overwrite=True"):
        write(target, "second")
    assert target.read_text() == "first"
    write(target, "third", overwrite=True)
    assert [file.read_text() for file in target.parent.iterdir()] == ["third"]


def test_an_interruption_leaves_the_earlier_file(target):
    write(target, "first")
    with pytest.raises(KeyboardInterrupt), atomic_path(target, True) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [file.read_text() for file in target.parent.iterdir()] == ["first"]


def test_a_writer_that_came_first_wins(target):
    with pytest.raises(InputError, match="already exists"), atomic_path(target):
        write(target, "quicker")
    assert [file.read_text() for file in target.parent.iterdir()] == ["quicker"]


def test_places_that_cannot_be_written(target):
    write(target, "a file")
    with pytest.raises(InputError, match="is a folder"):
        write(target.parent, "", overwrite=True)
    with pytest.raises(InputError, match="Cannot write in"):
        write(target / "below", "")
