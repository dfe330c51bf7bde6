"""The tables of a config, which build plain objects. Nothing here imports PyTorch."""
