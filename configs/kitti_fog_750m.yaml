# KITTI to fog with a visibility of 750 m.
_BASE_: base/kitti.yaml
DATASETS:
  TEST: [weather_kitti_fog_750m]
OUTPUT_DIR: output/kitti_fog_750m
