# KITTI to fog with a visibility of 30 m.
_BASE_: base/kitti.yaml
DATASETS:
  TEST: [weather_kitti_fog_30m]
OUTPUT_DIR: output/kitti_fog_30m
