# Cityscapes to fog with an attenuation of 0.01 per metre.
_BASE_: base/cityscapes.yaml
DATASETS:
  TEST: [foggy_cityscapes_0.01]
OUTPUT_DIR: output/foggy_cityscapes_0.01
