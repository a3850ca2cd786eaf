_BASE_: demo_src.yaml
MODEL:
  BACKBONE: {NAME: build_swin_fpn_backbone}
SOLVER: {BASE_LR: 0.002, MAX_ITER: 500}
OUTPUT_DIR: output/demo_swin_src
