"""The sweep and small matrices on the CPU, compiled for this processor by LLVM."""
