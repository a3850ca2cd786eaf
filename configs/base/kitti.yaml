# The KITTI detector, at the images' own size.
_BASE_: paper.yaml
MODEL:
  WEIGHTS: output/kitti_src/model_final.pth
  CLASS_NAMES: [Car, Van, Truck, Pedestrian, Person_sitting, Cyclist, Tram, Misc]
DATASETS:
  TRAIN: [kitti_train]
  TEST: [kitti_val]
INPUT: {MIN_SIZE_TRAIN: [375], MAX_SIZE_TRAIN: 1242, MIN_SIZE_TEST: 375, MAX_SIZE_TEST: 1242}
SOLVER: {BASE_LR: 0.0001, MAX_ITER: 29000}  # 250 epochs of 3,712 images
