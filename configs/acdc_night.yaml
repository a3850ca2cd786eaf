# Cityscapes to ACDC's real night images.
_BASE_: base/cityscapes.yaml
DATASETS:
  TEST: [acdc_night]
OUTPUT_DIR: output/acdc_night
