# KITTI to rain of 200 mm/h, with Swin-T.
_BASE_: base/kitti_swin.yaml
DATASETS:
  TEST: [weather_kitti_rain_200mm]
OUTPUT_DIR: output/kitti_swin_rain_200mm
