# KITTI to rain of 100 mm/h.
_BASE_: base/kitti.yaml
DATASETS:
  TEST: [weather_kitti_rain_100mm]
OUTPUT_DIR: output/kitti_rain_100mm
