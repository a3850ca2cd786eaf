# The slim detector from scratch, on small crops around objects.
_BASE_: base/kitti_slim.yaml
MODEL:
  RESNETS: {LAST_GAMMA: 0.1}
  RPN: {BATCH_SIZE_PER_IMAGE: 128, PRE_NMS_TOPK_TRAIN: 150, POST_NMS_TOPK_TRAIN: 100}
  ROI_HEADS: {BATCH_SIZE_PER_IMAGE: 40, POSITIVE_FRACTION: 0.35}
DATASETS:
  TRAIN: [kitti_train]
  TEST: [kitti_slim_val]
  CLASS_MAP: [[Van, Car], [Person_sitting, Pedestrian], ["*", ignore]]
INPUT:
  OBJECT_CROP: {ENABLED: True, SIZE: [128, 224], SCALES: [0.38, 0.68]}
DATALOADER: {KEEP_FRAMES: True, ASPECT_RATIO_GROUPING: False}
SOLVER:
  OPTIMIZER: ADAMW
  BASE_LR: 0.002
  WEIGHT_DECAY: 0.05
  WEIGHT_DECAY_NORM: 0.05
  LR_SCHEDULER_NAME: WarmupCosineLR
  WARMUP_ITERS: 150
  IMS_PER_BATCH: 8
  MAX_ITER: 5500
  CHECKPOINT_PERIOD: 1000
OUTPUT_DIR: output/kitti_slim_src
