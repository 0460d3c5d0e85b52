"""What detection, BEER and the filters all ask of a recording: a sample, its noise, each channel's neighbours."""
