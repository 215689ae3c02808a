# Q13 sinks to 70 % of the field that its readback shows, and recovers.
version: 1
frames: 8000
beam_jumps: {every: 100, during: [[0, 900], [7000, 8000]]}
ramps:
  - target: Q13.gain
    points: [[1000, 1], [3000, 0.7], [4000, 0.7], [6000, 1]]
