# Consecutive frames of real cameras. docs/benchmarks.md tells how to get them.
title: Real video
video: true
folders:
  data: ../shared/data/video
  models: ../shared/models
detectors:
  yolov5n:
    model: $models/yolov5n.py:build
    overrides: {TTA.RUNTIME: True}
  yolov8n:
    model: $models/yolov8n.pt
  bdd_slim:
    config: $models/bdd_slim.yaml
    overrides: {MODEL.WEIGHTS: $models/bdd_slim.pth, MODEL.CLASS_NAMES: [car, person, truck]}
overrides:  # the cut and the classes move night scores by points, so every row has the same
  MODEL.ROI_HEADS.SCORE_THRESH_TEST: 0.005
  MODEL.KEPT_CLASSES: [car, person]
  DATASETS.TRAIN: []
  TTA.BATCH_SIZE: 1
methods:
  none: none
  clahe: clahe
  corrections alone: {TTA.METHOD: auto, TTA.TRACK: False}
  tracking alone: {TTA.METHOD: none, TTA.TRACK: True}
  auto: auto
  auto_thorough: auto_thorough
conditions:  # settings were chosen on the first 300 night frames, and on the day
  night 0-299: $data/road_night+limit=300
  night, the rest: $data/road_night+skip=300
  day: {target: $data/road_day, control: true, methods: [none, auto, auto_thorough]}
  wet: {target: $data/road_wet, control: true, methods: [none, auto, auto_thorough]}
