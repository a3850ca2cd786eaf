# KITTI to fog with a visibility of 375 m.
_BASE_: base/kitti.yaml
DATASETS:
  TEST: [weather_kitti_fog_375m]
OUTPUT_DIR: output/kitti_fog_375m
