"""Traces in text files, workbooks, and the variables of MATLAB and HDF5 files."""
