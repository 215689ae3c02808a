"""The server that docs/examples/camera_source reads. Its sizes are the simulator's. Argument: its port."""

import contextlib
import json
import socket
import sys
import threading

import numpy as np
from caproto.sync import client

from beamwarden.config import load_config
from beamwarden.config.pvs import FRAME_HEADER

LINE = load_config().line
Z = np.linspace(0, LINE.length, LINE.points)
listeners = []


def accept(server):
    while True:
        listeners.append(server.accept()[0])


def send(subscription, response):
    envelopes = response.data[FRAME_HEADER + len(LINE.names) :].reshape(4, -1)[:2]
    x, y = ([np.interp(monitor.z, Z, plane) / 2 for monitor in LINE.monitors] for plane in envelopes)
    x[3] = None
    text = json.dumps({"pulse": int(response.data[0]), "x_mm": x, "y_mm": y}) + "\n"
    for listener in listeners:
        with contextlib.suppress(OSError):
            listener.sendall(text.encode())


threading.Thread(target=accept, args=[socket.create_server(("127.0.0.1", int(sys.argv[1])))]).start()
frames = client.subscribe("SIM:BEAM:FRAME")
frames.add_callback(send)
frames.block(repeater=False, timeout=30)
