# KITTI to fog with a visibility of 150 m.
_BASE_: base/kitti.yaml
DATASETS:
  TEST: [weather_kitti_fog_150m]
OUTPUT_DIR: output/kitti_fog_150m
