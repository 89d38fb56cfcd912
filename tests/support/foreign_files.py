"""Small files in other tools' formats, written from a site."""

import numpy as np
from scipy.io import savemat

_LABELS = {"1": "R", "2": "D"}


def _values(site, power_dbm):
    """Per receiver, rows of dBm, phase, delay, arrival zenith and azimuth, and departure's."""
    p = site.paths
    angles = (p.arrival_zenith_rad, p.arrival_azimuth_rad)
    angles += (p.departure_zenith_rad, p.departure_azimuth_rad)
    dbm = 10 * np.log10(np.where(p.present, p.power, 1)) + power_dbm
    table = np.stack([dbm, np.angle(p.gain, deg=True), p.delay_s, *np.degrees(angles)], axis=-1)
    return [rows[present] for rows, present in zip(table, p.present, strict=True)]


def p2m_text(site, power_dbm=0.0, phase=True, comments=1):
    def spaced(values):
        return " ".join(f"{value:.12g}" for value in values)

    lines = ["# <path number> <total interactions for path> ..."] * comments + [str(len(site))]
    for r, rows in enumerate(_values(site, power_dbm)):
        lines += [f"{r + 1} {len(rows)}"] + ["-80.0 1e-07 1e-08"] * bool(len(rows))
        codes = site.paths.interactions[r][site.paths.present[r]]
        for number, (row, code) in enumerate(zip(rows, codes, strict=True), 1):
            steps = [_LABELS[digit] for digit in str(code or "")]
            lines.append(spaced([number, len(steps), *(row if phase else np.delete(row, 1))]))
            lines += ["-".join(["Tx", *steps, "Rx"]), spaced(site.transmitter_m)]
            lines += ["1 2 3"] * len(steps) + [spaced(site.positions_m[r])]
    return " \r\n".join(lines) + " \r\n"


def txrx_text(powers_dbm):
    """A transmitter set for each id and power."""
    return "".join(
        f"begin_<points> tx\nproject_id {number}\nis_transmitter yes\nbegin_<transmitter>\n"
        f"waveform 1\npower {power:.5f}\nend_<transmitter>\nend_<points>\n"
        for number, power in powers_dbm.items()
    )


SETUP_TEXT = "begin_<Waveform> sine\nCarrierFrequency 28000000000.000\nwaveform 1\nend_<Waveform>\n"


def write_deepmimo_v3(site, folder):
    folder.mkdir(exist_ok=True)
    cells = np.empty(len(site), object)
    for r, rows in enumerate(_values(site, 20)):
        cells[r] = {"p": np.column_stack([rows[:, [1, 2, 0, 4, 3, 6, 5]], np.zeros(len(rows))]).T}
    savemat(folder / "params.mat", {"transmit_power": 20.0, "carrier_freq": site.carrier_hz})
    contents = {"channels": cells, "rx_locs": site.positions_m, "tx_loc": site.transmitter_m}
    savemat(folder / f"BS1_UE_0-{len(site)}.mat", contents)


def write_deepmimo_v2(site, folder):
    folder.mkdir(exist_ok=True)
    for kind, columns in {"CIR": [1, 2, 0], "DoA": [4, 3, 0], "DoD": [6, 5, 0]}.items():
        stream = [len(site)]
        for r, rows in enumerate(_values(site, 20)):
            numbered = np.column_stack([np.arange(len(rows)) + 1, rows[:, columns]])
            stream += [r + 1, len(rows), *numbered.ravel()]
        savemat(folder / f"s.1.{kind}.mat", {f"{kind}_array_full": np.array(stream, float)})
    located = np.column_stack([np.arange(len(site)) + 1, site.positions_m])
    savemat(folder / "s.Loc.mat", {"Loc_array_full": located})
    savemat(folder / "s.TX_Loc.mat", {"TX_Loc_array_full": [[1, *site.transmitter_m]]})
    savemat(folder / "s.params.mat", {"transmit_power": 20.0, "carrier_freq": site.carrier_hz})
