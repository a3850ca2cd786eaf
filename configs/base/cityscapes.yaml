# The Cityscapes detector, at half the images' size.
_BASE_: paper.yaml
MODEL:
  WEIGHTS: output/cityscapes_src/model_final.pth
  CLASS_NAMES: [person, rider, car, truck, bus, train, motorcycle, bicycle]
DATASETS:
  TRAIN: [cityscapes_boxes_train]
  TEST: [cityscapes_boxes_val]
INPUT: {MIN_SIZE_TRAIN: [512], MAX_SIZE_TRAIN: 1024, MIN_SIZE_TEST: 512, MAX_SIZE_TEST: 1024}
SOLVER: {BASE_LR: 0.0005, MAX_ITER: 23242}  # 250 epochs of 2,975 images
