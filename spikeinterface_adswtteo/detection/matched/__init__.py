"""The method ``"adswtteo_matched"``: matched filters and templates that are learned from the recording.

The traces are modelled as a sum of spikes and noise::

    x[channel, t] = sum over spikes k of  a_k * w_k[channel, t - t_k]  +  noise[channel, t]

where ``w_k`` is a template, ``a_k`` its scale and ``t_k`` the spike's time. A *trough* is a local extreme of either
sign, and its *depth* is its absolute value. A whitened matched filter gives each trough a *score*, in standard
deviations of the noise. If the score passes the threshold, the best template is subtracted, and the search goes on in
the *residual*. Noise levels and loud epochs are measured on that residual, so spikes never count as either.

Read the modules in this order:

1. `clean` cuts the traces into blocks of 100 ms, and removes artefacts and common noise.
2. `noise` measures the noise's level and covariance.
3. `learn` builds the model from a sample of the blocks. `footprints` finds each channel's neighbours, `shapes` and
   `templates` learn the waveforms, and `summary` chooses the threshold.
4. `pursuit` searches each block.
5. `node` is the class that SpikeInterface calls. It runs these steps, and turns the spikes into peaks.
"""
