"""One small recording, as headsets, spreadsheets and people write it."""

import numpy as np
import pytest

from mibench.data.files import Files
from mibench.errors import MibenchError

SIGNALS = np.random.default_rng(0).normal(0, 15, (3, 200)).round(2)
BLOCKS = ["left", "détente", "right", "left"]
HEADER = "time,C3,Cz,C4,label"
ROWS = [
    f"{at / 100:.2f},{c3},{cz},{c4},{BLOCKS[at // 50]}" for at, (c3, cz, c4) in enumerate(SIGNALS.T)
]
PLAIN = "\n".join([HEADER, *ROWS]) + "\n"


def each_line(change):
    return "\n".join(map(change, PLAIN.splitlines()))


def read(tmp_path, text, **settings):
    path = tmp_path / "a.csv"
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return Files(path=path, **settings).read_recording(path)


FORMS = {
    "plain": PLAIN,
    **{code: PLAIN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "a stray byte": b"# \xb5V\n" + PLAIN.encode(),
    "footer": PLAIN + "Mean,1.5,2.5,3.5,\nEnd of recording\n",
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    "tabs": PLAIN.replace(",", "\t"),
    "spaces": PLAIN.replace(",", "   "),
    "padded": PLAIN.replace(",", " , "),
    "decimal commas": "sep=;\n" + PLAIN.replace(",", ";").replace(".", ","),
    "both commas": PLAIN.replace(",", ", ").replace(".", ","),
    "quoted commas": each_line(lambda line: '"' + line.replace(",", '","').replace(".", ",") + '"'),
    "true minus": PLAIN.replace("-", "−"),
    "title": "Session 3,,,,\nAnna, 12 May, room 2, cap 4\n\n" + PLAIN,
    "comments": "% EEG\n# " + PLAIN.replace("\n1.00", "\n# a pause, 2 s\n1.00"),
    "empty rows": PLAIN.replace("\n", "\n,,,,\n\n"),
    "trailing separators": each_line(lambda line: line + ","),
    "units in names": PLAIN.replace(HEADER, "Time (s),C3 (µV),Cz [uV],C4_uV,LABEL"),
    "row of units": PLAIN.replace(HEADER, HEADER + "\ns,uV,uV,uV,"),
    "label in another case": PLAIN.replace("left", "Left ", 1),
    "row of dashes": PLAIN.replace(HEADER, HEADER + "\n-,-,-,-,"),
    "label mistyped": PLAIN.replace(ROWS[20], ROWS[20] + "."),
    "decomposed accent": PLAIN.replace("é", "e\u0301", 1),
    "time left out": PLAIN.replace("\n0.07,", "\n#VALUE!,").replace("\n0.09,", "\n,"),
    "label left out": PLAIN.replace(ROWS[20], ROWS[20].removesuffix("left")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_alike(form, tmp_path):
    recording = read(tmp_path, FORMS[form])
    np.testing.assert_allclose(recording.signals, SIGNALS, atol=1e-4)
    assert (recording.ch_names, recording.sfreq) == (["C3", "Cz", "C4"], 100)
    assert (recording.labels, recording.onsets.tolist()) == (BLOCKS, [0, 50, 100, 150])
    assert recording.tmax == 0.5


def test_no_header(tmp_path):
    recording = read(tmp_path, "\n".join(ROWS), sfreq=100, ch_names=["C3", "Cz", "C4"])
    np.testing.assert_allclose(recording.signals, SIGNALS, atol=1e-4)
    assert recording.labels == BLOCKS


def test_openbci_4_with_decimal_commas(tmp_path):
    rows = [
        f"{at}, {a}, {b}, {c}, 0.00, 0.02".replace(".", ",") + f", 22:13:23.{at:03}"
        for at, (a, b, c) in enumerate(SIGNALS.T)
    ]
    above = ["%OpenBCI Raw EEG Data", "%Number of channels = 3", "%Sample Rate = 250.0 Hz"]
    np.testing.assert_allclose(read(tmp_path, "\n".join(above + rows)).signals, SIGNALS, atol=1e-4)


def test_padded_whole_numbers_are_not_decimals(tmp_path):
    counts = np.round(SIGNALS[[0, 1, 2, 0]] / 2) + np.c_[[500, 5000, 500, 5000]]
    rows = [",".join(f"{value:4.0f}" for value in row) for row in counts.T]
    recording = read(tmp_path, "\n".join(["C3,Cz,C4,Pz", *rows]), sfreq=100)
    np.testing.assert_array_equal(recording.signals, counts)


@pytest.mark.parametrize("quote", ["", '"'])
def test_very_long_rows_of_channels(quote, tmp_path):
    rows = [
        ",".join([f"{quote}{name}{quote}", *(f"{value:.700f}" for value in row)])
        for name, row in zip(["C3", "Cz", "C4"], SIGNALS, strict=True)
    ]
    recording = read(tmp_path, "\n".join(rows), sfreq=100)
    np.testing.assert_allclose(recording.signals, SIGNALS, atol=1e-4)


def test_a_headset_export(tmp_path):
    header = "Sample Index, EXG Channel 0, EXG Channel 1, Accel Channel 0, hand, Marker Channel"
    rows = [
        f"{at % 64}, {a}, {b}, {c}, {at // 50 % 2}, {7.0 * (at in (30, 120))}"
        for at, (a, b, c) in enumerate(SIGNALS.T)
    ]
    text = "\n".join(["%OpenBCI Raw EXG Data", "%Sample Rate = 125 Hz", header, *rows])
    recording = read(tmp_path, text, ch_names=["C3", "C4"])
    np.testing.assert_allclose(recording.signals, SIGNALS[:2], atol=1e-4)
    assert (recording.sfreq, recording.labels) == (125, ["7", "7"])
    assert recording.onsets.tolist() == [30, 120]


def test_numbered_trials_of_one_class_stay_apart(tmp_path):
    rows = [f"{value},{int(at >= 90)},left" for at, value in enumerate(SIGNALS[0])]
    recording = read(tmp_path, "\n".join(["C3,trial,label", *rows]), sfreq=100)
    assert (recording.labels, recording.onsets.tolist()) == (["left", "left"], [0, 90])


def test_a_stated_unit_is_applied(tmp_path):
    rows = [f"{a / 1000:.5f},{b}" for a, b, _ in SIGNALS.T]
    recording = read(tmp_path, "\n".join(["C3 (mV),Cz (uV)", *rows]), sfreq=100)
    np.testing.assert_allclose(recording.signals, SIGNALS[:2], atol=1e-4)


def test_an_empty_cell_is_nan_in_its_place(tmp_path):
    recording = read(tmp_path, PLAIN.replace(ROWS[7], "0.07,1.5,,2.5,left"))
    np.testing.assert_array_equal(recording.signals[:, 7], [1.5, np.nan, 2.5])


def test_a_rate_at_odds_with_the_clock_is_noted(tmp_path):
    assert any("implies 100" in note for note in read(tmp_path, PLAIN, sfreq=125).notes)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace(ROWS[7], "0.07,1.5,oops,2.5,left"), "Line 9, column 3: 'oops'"),
        (PLAIN.replace(ROWS[7], "0.07,1,5,2.0,2.5,left"), "Line 9 has more"),
        (FORMS["decimal commas"].replace(";left\n", ";left\n0;1.234;1;1;left\n", 1), "'1.234'"),
        (
            each_line(lambda line: f"{line.split(',')[-1]},{line}").replace("label", "marker", 1),
            "marker or label.*dataset.labels",
        ),
        (PLAIN.replace("\n1.0", "\n7.0"), "dataset.sfreq"),
        (HEADER, "no table"),
    ],
    ids=["word", "long row", "thousands", "two labels", "uneven clock", "no rows"],
)
def test_faults_are_explained(text, message, tmp_path):
    with pytest.raises(MibenchError, match=f"a.csv.*{message}"):
        read(tmp_path, text)
