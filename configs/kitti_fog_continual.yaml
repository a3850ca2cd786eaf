# Ten rounds through three fog levels, with no reset.
_BASE_: base/kitti.yaml
DATASETS:
  TEST: [weather_kitti_fog_50m, weather_kitti_fog_75m, weather_kitti_fog_150m]
TTA: {CONTINUAL: True, ROUNDS: 10}
OUTPUT_DIR: output/kitti_fog_continual
