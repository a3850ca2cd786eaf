# KITTI to fog with a visibility of 75 m.
_BASE_: base/kitti.yaml
DATASETS:
  TEST: [weather_kitti_fog_75m]
OUTPUT_DIR: output/kitti_fog_75m
