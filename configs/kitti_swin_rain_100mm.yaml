# KITTI to rain of 100 mm/h, with Swin-T.
_BASE_: base/kitti_swin.yaml
DATASETS:
  TEST: [weather_kitti_rain_100mm]
OUTPUT_DIR: output/kitti_swin_rain_100mm
