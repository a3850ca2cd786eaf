# Trains the paper's Cityscapes detector from ImageNet weights.
_BASE_: base/cityscapes.yaml
MODEL: {WEIGHTS: "detectron2://ImageNetPretrained/torchvision/R-50.pkl"}
OUTPUT_DIR: output/cityscapes_src
