"""The floor, step 7 of `compute`: the error that is not due to overlapping spikes or the amplitude threshold.

The traces are modelled as the sum of spikes and of Gaussian noise that is correlated across channels and in
time. Under this model, the best detector of an isolated spike is the whitened matched filter. The floor is the error
of that detector when every other spike has been subtracted. It is computed in five steps:

1. `templates` estimates each unit's template from spikes whose neighbours have been subtracted. There are five
   leave-one-fold-out versions, so that no spike is ever tested with a template to which it contributed. `unknown`
   adds templates for the large spikes of the neurons that the ground truth lacks.
2. `filters` estimates the covariance of the residual, which is what remains of the traces after the subtraction.
3. It builds each unit's matched filters: a fast one that searches the traces, and exact ones for the unit and
   for its competitors, the units that could be mistaken for it.
4. `events` finds the peaks of the search filter, both in the residual and on each fitted spike when that spike alone is
   added back. For each event it computes the log odds of the unit against the best alternative explanation.
5. It learns a threshold on the log odds from one half of the events, and applies it to the other half. The
   floor is the mean of the resulting miss rate and false-discovery rate.

A *known* spike belongs to a ground-truth unit. A unit that drifts has a template and filters for each of its states.
The traces are read in blocks shaped (rows, columns), in units of each channel's noise level.
A *row* is a channel's position among the channels that were read, and a *column* is a sample's
position in the block. Times are packed with their segment index, as `_signal.times` describes.

This package does not share its whitening or subtraction with the "adswtteo_matched" detector, because a bound should
be independent of what it judges.
"""
