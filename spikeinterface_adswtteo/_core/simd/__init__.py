"""Explicit vector (SIMD) operations for numba, written in LLVM IR. docs/vector-code.md says how to change them."""
