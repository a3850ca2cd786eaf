# KITTI to rain of 75 mm/h.
_BASE_: base/kitti.yaml
DATASETS:
  TEST: [weather_kitti_rain_75mm]
OUTPUT_DIR: output/kitti_rain_75mm
