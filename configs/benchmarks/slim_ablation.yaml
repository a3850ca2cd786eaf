title: CD-Buffer's parts on the slim benchmark
config: kitti_slim_fog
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
  fog 150 m: kitti_slim_val+fog=150
