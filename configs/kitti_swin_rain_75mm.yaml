# KITTI to rain of 75 mm/h, with Swin-T.
_BASE_: base/kitti_swin.yaml
DATASETS:
  TEST: [weather_kitti_rain_75mm]
OUTPUT_DIR: output/kitti_swin_rain_75mm
