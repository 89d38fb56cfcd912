from dataclasses import replace

import numpy as np

from beamsim import RunConfig
from beamsim_datasets.measurements import beam_files


def test_a_file_of_beams_is_read_again_only_once_it_has_changed(tmp_path, monkeypatch):
    reads, read, file = [], beam_files.read_codebook, tmp_path / "beams.npy"
    monkeypatch.setattr(beam_files, "read_codebook", lambda *a: reads.append(1) or read(*a))
    np.save(file, np.fft.fft(np.eye(4)))
    config = RunConfig(antennas="4x1", codebook=file)
    assert (replace(config, n=50, power_dbm=0).link().size, len(reads)) == (4, 1)
    np.save(file, np.fft.fft(np.eye(4))[:3])
    assert (config.link().size, len(reads)) == (3, 2)
