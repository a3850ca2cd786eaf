_BASE_: demo_fog.yaml
MODEL:
  BACKBONE: {NAME: build_swin_fpn_backbone}
  WEIGHTS: output/demo_swin_src/model_final.pth
OUTPUT_DIR: output/demo_swin_fog
