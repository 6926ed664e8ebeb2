"""Files whose classes, units, times or trials could be misread without any error."""

import numpy as np
import pytest
from recordings import THREE, continuous, epochs, write_gdf
from scipy.io import savemat

from mibench.data.files import Files
from mibench.errors import MibenchError

X, ONSETS, _ = continuous(3, 64, n=4)
E, Y = epochs(3, 64, 1, n=12)
AT = np.arange(64)


def read(path, **settings):
    return Files(path=path, **settings).read_recording(path)


def notes_of(recording):
    return " ".join(recording.notes)


def read_cues(folder, layout, cues, classes):
    if layout == "gdf":
        write_gdf(folder / "a.gdf", X, THREE, 64, list(zip(ONSETS, cues, strict=True)))
        savemat(folder / "a.mat", {"classlabel": classes})
        return read(folder / "a.gdf")
    header = {"SampleRate": 64, "EVENT": {"TYP": cues, "POS": ONSETS + 1}, "Classlabel": classes}
    savemat(folder / "a.mat", {"s": X.T, "h": header})
    return read(folder / "a.mat")


@pytest.mark.parametrize("layout", ["gdf", "struct"])
@pytest.mark.parametrize(
    ("cues", "classes", "message"),
    [
        ([783] * 4, [0, 1, 2, 3], "are 0, 1, 2, 3.*add 1"),
        ([783] * 4, [-1, 1, 1, -1], "are 1, -1.*1 to 4"),
        ([769, 770, 783, 783], [1, 1, 2, 2], "cue 2 is 770.*label.* 1"),
        ([769, 770, 783, 783], [770, 769, 769, 770], "cue 1 is 769.*label.* 770"),
        ([769, 770, 783, 783], ["up", "up", "no", "no"], "cue 2 is 770.*label.* up"),
    ],
)
def test_true_labels_that_would_shift_classes_are_refused(layout, cues, classes, message, tmp_path):
    with pytest.raises(MibenchError, match=message):
        read_cues(tmp_path, layout, cues, classes)


@pytest.mark.parametrize(
    ("classes", "last"),
    [
        ([1, 2, 4, 3], ["772", "771"]),
        ([4, 3], ["772", "771"]),
        ([769, 770, 772, 771], ["772", "771"]),
        ([np.nan, 2, 4, np.nan], ["772", "783"]),
        (["up", "no", "no", "up"], ["no", "up"]),
    ],
)
def test_true_labels_that_fit_the_cues_are_taken(classes, last, tmp_path):
    recording = read_cues(tmp_path, "gdf", [769, 770, 783, 783], classes)
    assert recording.labels == ["769", "770", *last]
