# What happens to the simulated machine. Here the supply PS.QF.30 loses a fifth of its field.
version: 1
frames: 2000
ramps:                  # linear between the points; the end values hold
  - target: PS.QF.30.gain
    points: [[200, 1], [1200, 0.8]]  # [frame, value]
# Other targets: MAGNET.gain, MAGNET.dz (m), source.x or .y (mm), .xp or .yp (mrad), .current (mA).
# For a new familiar source every 100 frames:  beam_jumps: {every: 100}
