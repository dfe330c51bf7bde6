import os

# Test processes run side by side, and their tensors are small.
os.environ.setdefault("OMP_NUM_THREADS", "1")
