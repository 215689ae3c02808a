version: 1
frames: 400
beam_jumps: {every: 100, during: [[0, 200]]}
lenses: [{name: STRAY, entrance: 5.0, length: 0.1}]
ramps:
  - {target: STRAY.gradient, points: [[50, 0], [150, 0.3]]}
  - {target: source.current, points: [[0, 15], [400, 20]]}
monitor_faults: [{monitor: M03, fault: stuck, during: [[100, 300]]}]
