# Trains the paper's KITTI detector from ImageNet weights.
_BASE_: base/kitti.yaml
MODEL: {WEIGHTS: "detectron2://ImageNetPretrained/torchvision/R-50.pkl"}
OUTPUT_DIR: output/kitti_src
