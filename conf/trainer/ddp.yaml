# Two ranks on this machine.
defaults:
  - cpu
  - _self_

devices: 2
strategy: ddp
