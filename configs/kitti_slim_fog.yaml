# The slim benchmark in 150 m fog.
_BASE_: kitti_slim_clear.yaml
DATASETS: {TEST: [kitti_slim_val+fog=150]}
OUTPUT_DIR: output/kitti_slim_fog
