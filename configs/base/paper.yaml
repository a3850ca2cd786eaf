# What the paper's detectors share: ImageNet's colour scale, and Adam at a constant rate on batches of 32.
# The input size, the frozen parts and the proposals are those of the authors' release.
_BASE_: r50_fpn.yaml
MODEL:
  PIXEL_MEAN: [123.675, 116.28, 103.53]
  PIXEL_STD: [58.395, 57.12, 57.375]
  BACKBONE: {FREEZE_AT: 2}
  RESNETS: {NORM: FrozenBN, STRIDE_IN_1X1: False}  # torchvision's ResNet, with ImageNet's statistics
  RPN: {POST_NMS_TOPK_TRAIN: 2000}
INPUT: {FORMAT: RGB, MIN_SIZE_TRAIN: [352], MAX_SIZE_TRAIN: 1216, MIN_SIZE_TEST: 352, MAX_SIZE_TEST: 1216}
DATALOADER: {ASPECT_RATIO_GROUPING: False}  # every frame is wider than it is high
SOLVER: {OPTIMIZER: ADAM, IMS_PER_BATCH: 32, WEIGHT_DECAY: 0.0, WARMUP_ITERS: 0, STEPS: []}
TTA:
  CD_BUFFER: {LITERAL: True}
