# Arguments of lightning.Trainer. Its others can be set too, as trainer.NAME=VALUE.
accelerator: cpu
devices: 1
num_nodes: 1
strategy: auto
# With no limit, training ends when it stops improving.
max_steps: -1
max_epochs: -1
max_time: null
enable_progress_bar: true
enable_checkpointing: true
logger: true
