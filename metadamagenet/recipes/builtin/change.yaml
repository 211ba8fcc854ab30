# New buildings between two dates, with a Siamese compact network.
format_version: 1
task: change
model: {name: compact, fusion: siamese, pretrained_backbone: true, frozen_stages: 2}
data: {batch_size: 10, crop: 160, crops_per_epoch: 3000, class_shares: [0.45, 0.55]}
augment:
  - {name: VFlip, p: 0.5}
  - {name: Rotate90}
  - {name: BestCrop, samples: 1, dsize: 128, size_range: [0.7, 0.95]}
  - &brightness {name: Brightness, amount: [0.8, 1.2], p: 0.5, only_on: img_pre}
  - &tint {name: RGBShift, amount: [-0.05, 0.05], p: 0.5, only_on: img_pre}
  - {<<: *brightness, only_on: img_post}
  - {<<: *tint, only_on: img_post}
loss:
  - {name: BinaryCrossEntropyLoss}
  - {name: WeightedFMeasureLoss, w: 1.0}
optimizer: {lr: 3.0e-3, weight_decay: 0.02, encoder_lr_factor: 0.4}
train: {minutes: 10, clip_grad_norm: 2, average: 0.99}
inference: {min_area: 32, max_hole: 32}
