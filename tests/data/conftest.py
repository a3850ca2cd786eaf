import pytest

from dataset_trees import write_official_datasets


@pytest.fixture(autouse=True)
def private_folders(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / ".cache"))
    monkeypatch.setenv("DETECTRON2_DATASETS", str(tmp_path))


@pytest.fixture
def official(tmp_path):
    return write_official_datasets(tmp_path)
