title: The parts of CD-Buffer
seeds: [0, 1, 2]
overrides: {TTA.SHUFFLE: True}
methods:  # every row trains the BN layers' gamma and beta
  BN only:
    TTA.METHOD: cd_buffer
    TTA.CD_BUFFER.MASK_LOSS: False
    TTA.CD_BUFFER.SUBTRACTIVE: False
    TTA.CD_BUFFER.ADDITIVE: False
    TTA.CD_BUFFER.GRADIENT_SCALING: False
  subtractive:
    TTA.METHOD: cd_buffer
    TTA.CD_BUFFER.MASK_LOSS: False
    TTA.CD_BUFFER.ADDITIVE: False
    TTA.CD_BUFFER.GRADIENT_SCALING: False
  subtractive, mask loss:
    TTA.METHOD: cd_buffer
    TTA.CD_BUFFER.ADDITIVE: False
    TTA.CD_BUFFER.GRADIENT_SCALING: False
  additive, mask loss:
    TTA.METHOD: cd_buffer
    TTA.CD_BUFFER.SUBTRACTIVE: False
    TTA.CD_BUFFER.GRADIENT_SCALING: False
  both, mask loss:
    TTA.METHOD: cd_buffer
    TTA.CD_BUFFER.GRADIENT_SCALING: False
  both, gradient scaling:
    TTA.METHOD: cd_buffer
    TTA.CD_BUFFER.MASK_LOSS: False
  everything: cd_buffer
conditions:
  Cityscapes 0.02: {config: foggy_cityscapes_0.02}
