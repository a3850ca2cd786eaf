title: The share of suppressed channels
config: foggy_cityscapes_0.02  # the paper names no condition; this is its ablation's
seeds: [0, 1, 2]
overrides: {TTA.SHUFFLE: True}
methods: [cd_buffer]
conditions:
  0.01: {overrides: {TTA.CD_BUFFER.MASKED_SHARE: 0.01}, series: rho_target, severity: 0.01}
  0.02: {overrides: {TTA.CD_BUFFER.MASKED_SHARE: 0.02}, series: rho_target, severity: 0.02}
  0.03: {overrides: {TTA.CD_BUFFER.MASKED_SHARE: 0.03}, series: rho_target, severity: 0.03}
  0.05: {overrides: {TTA.CD_BUFFER.MASKED_SHARE: 0.05}, series: rho_target, severity: 0.05}
  0.1: {overrides: {TTA.CD_BUFFER.MASKED_SHARE: 0.1}, series: rho_target, severity: 0.1}
