# The slim benchmark in 150 m fog. The stream has only 26 batches, so the rate is ten times the paper's.
_BASE_: base/kitti_slim.yaml
MODEL: {WEIGHTS: output/kitti_slim_src/model_final.pth}
DATASETS:
  TRAIN: [kitti_slim_train]
  TEST: [kitti_slim_val+fog=150]
TTA: {LR: 0.001}
OUTPUT_DIR: output/kitti_slim_fog
