_BASE_: base/demo.yaml
MODEL: {WEIGHTS: output/demo_src/model_final.pth}
DATASETS: {TEST: [scenes_val+fog=200]}
TTA: {BATCH_SIZE: 8}
OUTPUT_DIR: output/demo_fog
