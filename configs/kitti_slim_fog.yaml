# The slim benchmark in 150 m fog. The stream has only 26 batches, so the rate is ten times the paper's.
_BASE_: kitti_slim_clear.yaml
DATASETS: {TEST: [kitti_slim_val+fog=150]}
TTA: {LR: 0.001}
OUTPUT_DIR: output/kitti_slim_fog
