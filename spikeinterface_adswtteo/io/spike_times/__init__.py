"""Reading tables of spike times.

A text file passes through these steps. `separators` finds what separates the cells, `head` finds the header, and
`lines` removes titles and comments. `cells` then parses the numbers into columns, `layouts` decides which numbers are
the times of which unit, and `time_units` converts the times to sample indices. `arrays` and `workbooks` feed NumPy,
MATLAB and Excel files into the same steps.
"""
