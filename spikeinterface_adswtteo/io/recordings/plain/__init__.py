"""Files that contain samples with little or no metadata: raw binary, NumPy, WAV, MATLAB, HDF5 and text."""
