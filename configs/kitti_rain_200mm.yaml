# KITTI to rain of 200 mm/h.
_BASE_: base/kitti.yaml
DATASETS:
  TEST: [weather_kitti_rain_200mm]
OUTPUT_DIR: output/kitti_rain_200mm
