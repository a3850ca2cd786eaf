# ImageNet's ResNet-50, with res3 to res5 fine-tuned as in the paper, on small crops around objects.
_BASE_: base/kitti_r50.yaml
MODEL:
  WEIGHTS: timm/resnet50.a1_in1k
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
  BASE_LR: 0.001
  WEIGHT_DECAY: 0.05
  LR_SCHEDULER_NAME: WarmupCosineLR
  WARMUP_ITERS: 100
  IMS_PER_BATCH: 8
  MAX_ITER: 1500
  CHECKPOINT_PERIOD: 500
SEED: 0
OUTPUT_DIR: output/kitti_r50_src
