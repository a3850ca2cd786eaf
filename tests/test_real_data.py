"""A trained detector on real photographs. It needs files that are not part of the project."""

import pytest

import tiny
from cd_buffer_cli import main
from cd_buffer_d2.benchmark.description import read_description
from cd_buffer_d2.benchmark.plan import plans_of
from cd_buffer_d2.engine.streams import plan_streams
from cd_buffer_d2.storage.results import read_results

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


@pytest.mark.skipif(not SHARED.is_dir(), reason="no folder 'shared' with the real sets and their detectors")
def test_the_real_benchmark_finds_its_detectors_and_sets_from_any_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plans = plans_of(read_description("real"), tmp_path)
    cells = [cell for plan in plans for cell in plan.described_cells()]
    assert len({cell.folder for cell in cells}) == len(cells)
    for plan in plans:
        [night] = plan_streams(plan.described["none", "night"][0].cfg, None)
        assert len(night.batches) == 250
        assert {"car", "person"} < set(night.dataset.class_names)
