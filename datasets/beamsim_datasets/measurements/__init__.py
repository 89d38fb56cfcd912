"""What radios measured: logs of beam sweeps, Wi-Fi fingerprints, and the patterns of beams."""
