"""The method ``"adswtteo_matched"``: matched filters and templates that are learned from the recording.

The traces are modelled as a sum of spikes and noise::

    x[channel, t] = sum over spikes k of  a_k * w_k[channel, t - t_k]  +  noise[channel, t]

where ``w_k`` is a template, ``a_k`` its scale and ``t_k`` the spike's time. A *trough* is a local extreme of the sign
that is searched for, and its *depth* is its absolute value. A whitened matched filter gives each trough a *score*, in
standard deviations of the noise. If the score passes the threshold, the best template is subtracted, and the search
goes on in the *residual*. Noise levels and loud epochs are measured on that residual, so spikes never count as either.

Read the modules in this order:

- `node` is the class that SpikeInterface calls. It cuts each chunk into blocks of 100 ms and searches each.
- `blocks` prepares a block, with `block_kernels`, `common_signal`, `artefacts` and `discontinuities`.
- `pursuit` is the search, with `scoring` (the filters) and `subtraction` (the templates). `model` and `workspace` hold
  their arrays, and `reporting` turns the fitted spikes into peaks.
- `learning` builds the model from a `sample`, with `shapes`, `noise_covariance`, `templates`, `clusters`,
  `sharing`, `footprints` and `assembly`. It then chooses the `threshold`, and `concerns` lists the warnings.
"""
