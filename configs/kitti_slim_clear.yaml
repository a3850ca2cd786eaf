# The slim benchmark's model and frames, in clear weather.
_BASE_: base/kitti_slim.yaml
MODEL: {WEIGHTS: output/kitti_slim_src/model_final.pth}
DATASETS:
  TRAIN: [kitti_slim_train]
  TEST: [kitti_slim_val]
OUTPUT_DIR: output/kitti_slim_clear
