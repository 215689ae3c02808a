# Q06 moves 1 m downstream and back.
version: 1
frames: 8000
beam_jumps: {every: 100, during: [[0, 900], [7000, 8000]]}
ramps:
  - target: Q06.dz
    points: [[1000, 0], [3000, 1], [4000, 1], [6000, 0]]
