# Cityscapes to ACDC's real fog images.
_BASE_: base/cityscapes.yaml
DATASETS:
  TEST: [acdc_fog]
OUTPUT_DIR: output/acdc_fog
