import gc
import os

# As the command does. Idle BLAS threads would spin on the cores that other tests are using.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(100_000)
