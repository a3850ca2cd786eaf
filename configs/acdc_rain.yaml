# Cityscapes to ACDC's real rain images.
_BASE_: base/cityscapes.yaml
DATASETS:
  TEST: [acdc_rain]
OUTPUT_DIR: output/acdc_rain
