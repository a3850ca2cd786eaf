# The detector of kitti_r50_src, in 50 m fog.
_BASE_: base/kitti_r50.yaml
MODEL: {WEIGHTS: output/kitti_r50_src/model_final.pth}
DATASETS:
  TRAIN: [kitti_slim_train]
  TEST: [kitti_slim_val+fog=50]
TTA: {SOURCE_IMAGES: 96, ROUNDS: 2}
OUTPUT_DIR: output/kitti_r50_fog
