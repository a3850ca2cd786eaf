# The stream has only 40 batches, so the rate is far above the paper's.
_BASE_: base/demo.yaml
MODEL: {WEIGHTS: output/demo_src/model_final.pth}
DATASETS: {TEST: [scenes_val+fog=200]}
TTA: {LR: 0.003, BATCH_SIZE: 8}
OUTPUT_DIR: output/demo_fog
