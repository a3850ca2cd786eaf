title: The weight of the mask loss
config: foggy_cityscapes_0.02  # the paper names no condition; this is its ablation's
seeds: [0, 1, 2]
overrides: {TTA.SHUFFLE: True}
methods: [cd_buffer]
conditions:
  0.01: {overrides: {TTA.CD_BUFFER.MASK_WEIGHT: 0.01}, series: lambda_reg, severity: 0.01}
  0.05: {overrides: {TTA.CD_BUFFER.MASK_WEIGHT: 0.05}, series: lambda_reg, severity: 0.05}
  0.1: {overrides: {TTA.CD_BUFFER.MASK_WEIGHT: 0.1}, series: lambda_reg, severity: 0.1}
  0.5: {overrides: {TTA.CD_BUFFER.MASK_WEIGHT: 0.5}, series: lambda_reg, severity: 0.5}
