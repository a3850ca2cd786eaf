# Cityscapes to fog with an attenuation of 0.02 per metre.
_BASE_: base/cityscapes.yaml
DATASETS:
  TEST: [foggy_cityscapes_0.02]
OUTPUT_DIR: output/foggy_cityscapes_0.02
