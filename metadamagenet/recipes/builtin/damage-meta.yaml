# MAML for the compact damage model, with each disaster as a task. Set start_from to a trained run.
format_version: 1
extends: damage
data: {batch_size: 6}
meta:
  method: maml
  task_set_size: 2
  support_shots: 3
  query_shots: 2
  rounds: 20
  inner_optimizer: {name: sgd, lr: 3.0e-3, weight_decay: 0}
  inner_steps: 2
  layers: [building_head, grade_head] # second derivatives of the encoder's depthwise layers are very slow
optimizer: {lr: 2.0e-4}
train: {average: null}
