"""The matched filter that learns from the recording. docs/methods.md explains its steps.

A *block* is 100 ms of all channels in units of their own noise. A *trough* is a local extreme of either sign. A
*filter* scores a trough from its *features*, and a *template* is the waveform that is subtracted for a spike.
"""
