"""A trained detector on real photographs. It needs files that are not part of the project."""

import pytest

import tiny
from cd_buffer_cli import main
from cd_buffer_d2.results import read_results

SHARED = tiny.ROOT.parent / "shared"


@pytest.mark.skipif(not SHARED.is_dir(), reason="no folder 'shared' with KITTI, DAWN and a slim detector")
def test_mixed_size_voc_photographs_adapt_and_score(tmp_path, monkeypatch):
    monkeypatch.setenv("DETECTRON2_DATASETS", str(SHARED / "data"))
    model = SHARED / "models/kitti_slim"
    flags = ["--source", "kitti_slim_train+limit=4", "--target", f"{SHARED}/data/dawn_fog+limit=5"]
    overrides = {
        "MODEL.WEIGHTS": f"{model}.pth",
        "DATASETS.CLASS_MAP": "[('person', 'Pedestrian'), ('*', 'ignore')]",
        "TTA.BATCH_SIZE": "3",
        "OUTPUT_DIR": str(tmp_path),
    }
    main(["adapt", "--config-file", f"{model}.yaml", *flags, *tiny.pairs(overrides)])
    adapted, _ = read_results(tmp_path)
    assert (adapted["images"], adapted["updates"], adapted["skipped"]) == (5, 2, 0)
    assert adapted["AP50"] is not None
