import os

# Before NumPy loads: CPU times compare only if neither side spins up threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("GRPC_VERBOSITY", "NONE")
