# What happens to the simulated machine. Here Q06 moves 1 m downstream and back.
version: 1
frames: 8000
beam_jumps: {every: 100, during: [[0, 900], [7000, 8000]]}  # a new familiar source every 100 frames
ramps:                  # linear between the points; the end values hold
  - target: Q06.dz      # NAME.dz (m), NAME.gain, source.x or .y (mm), .xp or .yp (mrad), .current (mA)
    points: [[1000, 0], [3000, 1], [4000, 1], [6000, 0]]  # [frame, value]
