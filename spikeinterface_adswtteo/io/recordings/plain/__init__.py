"""Files that hold bare samples: raw binary, NumPy, WAV, MATLAB, HDF5 and text."""
