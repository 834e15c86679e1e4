# The configuration of `train`, `evaluate` and `calibrate`. Types are in
# deepbsde/cli/config/schema.py, and docs/commands.md describes every key.
defaults:
  - schema
  - _self_
  - problem: brownian_ball
  - training: default
  - trainer: cpu
  - evaluate: default
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

alpha: 0.0
seed: 0
problem_file: null

engine: auto
integrator: auto
dt: null

max_seconds: null
resume: null
run: null
checkpoint_seconds: 10

profile:
  start: null
  end: null
  points: 11

calibrate:
  parameter: null
  target: null

hydra:
  run:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${token:}
  sweep:
    dir: outputs/${now:%Y-%m-%d}/${now:%H-%M-%S}-${token:}-sweep
    subdir: ${hydra.job.num}
