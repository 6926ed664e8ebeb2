"""`mibench live` against senders of our own. Writes what happened to FOLDER/sessions.json.

LSL searches the whole network, so `test_live.py` runs this in a namespace with loopback alone.
"""

import contextlib
import io
import json
import os
import signal
import socket
import sys
import threading
import time
import warnings
from pathlib import Path
from unittest import mock

import mne
import numpy as np
from streaming import SENT, noise, small_decoder
from threadpoolctl import threadpool_info, threadpool_limits

from mibench.cli import main
from mibench.deploy.live import LiveDecoder

CONFIG = """
[ports]
IPv6 = disable
[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
Interfaces = {127.0.0.1}
[lab]
KnownPeers = {127.0.0.1}
"""
SFREQ, PATIENCE = 128, 60
SIGNALS = noise(4, SFREQ)


def outlet_of(name, labels=SENT, unit="volts", kind="double64"):
    info = pylsl.StreamInfo(name, "EEG", 4, SFREQ, kind, "")
    if labels:
        info.set_channel_labels(labels)
        info.set_channel_units(unit)
    return pylsl.StreamOutlet(info)


def live(name, *options, beside=lambda: None):
    thread = threading.Thread(target=beside, daemon=True)
    thread.start()
    text = io.StringIO()
    with contextlib.redirect_stdout(text), contextlib.redirect_stderr(text):
        status = main(["live", str(folder / "decoder"), "--stream", name, *map(str, options)])
    thread.join(PATIENCE)
    return {"status": status, "text": text.getvalue()}


def decoded_until_ctrl_c():
    outlet, heard = outlet_of("amp's"), {}
    push, pushed, pressed = pylsl.StreamOutlet.push_sample, [], threading.Event()

    def push_and_linger(*arguments):
        """So that Ctrl-C comes at the worst moment: the last is published, and not yet counted."""
        pushed.append(push(*arguments))
        if len(pushed) == 7:
            pressed.wait(PATIENCE)

    def send_and_listen():
        try:
            (found,) = pylsl.resolve_byprop("type", "Probabilities", timeout=PATIENCE)
            inlet = pylsl.StreamInlet(found, recover=False)
            inlet.open_stream(PATIENCE)
            heard.update(name=found.name(), labels=inlet.info(PATIENCE).get_channel_labels())
            outlet.wait_for_consumers(PATIENCE)
            stamps = 1000 + np.arange(SIGNALS.shape[1]) / SFREQ
            for part in np.array_split(np.arange(len(stamps)), 23):
                outlet.push_chunk(1e-6 * SIGNALS[:, part].T, stamps[part].tolist())
            heard["samples"], heard["stamps"] = inlet.pull_chunk(PATIENCE, max_samples=7)
        finally:
            os.kill(os.getpid(), signal.SIGINT)
            pressed.set()

    with mock.patch.object(pylsl.StreamOutlet, "push_sample", push_and_linger):
        return live("amp's", "--step", 0.5, "--timeout", PATIENCE, beside=send_and_listen) | heard


def lost():
    outlets = [outlet_of("lost", labels=None)]

    def send_and_close():
        outlets[0].wait_for_consumers(PATIENCE)
        time.sleep(0.2)
        outlets.clear()

    return live("lost", "--channels", ",".join(SENT), "--timeout", PATIENCE, beside=send_and_close)


def refused(*options, n_senders=1, name="amp", **described):
    outlets = [outlet_of("amp", **described) for _ in range(n_senders)]
    found = live(name, *options)
    outlets.clear()
    return found


def searching_until_ctrl_c():
    def press_ctrl_c(_):
        signal.raise_signal(signal.SIGINT)
        return []

    with mock.patch.object(pylsl, "resolve_streams", press_ctrl_c):
        return live("absent", "--timeout", 1)


def recording(n_samples):
    info, file = mne.create_info(SENT, SFREQ, "eeg"), folder / f"{n_samples}_raw.fif"
    mne.io.RawArray(1e-6 * SIGNALS[:, :n_samples], info, verbose="error").save(
        file, verbose="error"
    )
    return file


def played():
    n_threads, push = set(), LiveDecoder.push

    def watched(*arguments):
        n_threads.update(pool["num_threads"] for pool in threadpool_info())
        warnings.warn("a model's own warning", stacklevel=1)
        return push(*arguments)

    with threadpool_limits(2), mock.patch.object(LiveDecoder, "push", watched):
        found = live("demo", "--play", recording(2 * SFREQ), "--step", 0.5, "--publish", "out")
    return found | {"n_threads": sorted(n_threads)}


if __name__ == "__main__":
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "not in a namespace of its own"
    import pylsl

    pylsl.set_config_content(CONFIG)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    folder = Path(sys.argv[1])
    small_decoder(align="euclidean").save(folder / "decoder")
    sessions = {
        "decoded": decoded_until_ctrl_c(),
        "played": played(),
        "short": live("short", "--play", recording(SFREQ // 2)),
        "searching": searching_until_ctrl_c(),
        "lost": lost(),
        "silent": refused("--timeout", 3),
        "missing": refused("--timeout", 1, name="other"),
        "twice": refused(n_senders=2),
        "text": refused(kind="string"),
        "miscounted": refused("--channels", "C3,Cz,C4"),
    }
    (folder / "sessions.json").write_text(json.dumps(sessions))
