# What the paper's detectors share: ImageNet's colour scale, and Adam at a constant rate on batches of 32.
_BASE_: r50_fpn.yaml
MODEL:
  PIXEL_MEAN: [123.675, 116.28, 103.53]
  PIXEL_STD: [58.395, 57.12, 57.375]
  BACKBONE: {FREEZE_AT: 0}
  RESNETS: {NORM: BN, STRIDE_IN_1X1: False}  # torchvision's ResNet, whose BN layers keep their statistics
INPUT: {FORMAT: RGB}
DATALOADER: {ASPECT_RATIO_GROUPING: False}  # every frame is wider than it is high
SOLVER: {OPTIMIZER: ADAM, IMS_PER_BATCH: 32, WEIGHT_DECAY: 0.0, WARMUP_ITERS: 0, STEPS: []}
