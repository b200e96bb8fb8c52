name: wandb
project: lightning-pmsm
entity: null
group: null
offline: false  # without a login it goes offline by itself
