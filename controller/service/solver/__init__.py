"""The child process that runs MPC steps. `process.py` is the daemon's side, and `worker.py` the child's."""
