# Cityscapes to ACDC's real snow images.
_BASE_: base/cityscapes.yaml
DATASETS:
  TEST: [acdc_snow]
OUTPUT_DIR: output/acdc_snow
