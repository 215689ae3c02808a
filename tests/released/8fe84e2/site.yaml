# The keys that have no value by default.
machine:
  prefix: "LAB:"
  setpoints: {pv: "PS{number:02d}:I_SET", units: A, scale: 0.037, sign: -1}
  readbacks: {pv: "{name}:FIELD", units: kG/m}
  magnets:
    Q01:
      setpoint: {pv: "SPARE:I_SET", units: A, excitation: [[0, 0], [100, 3.7], [200, 6.9]]}
  monitors:
    x: {pv: "{name}:SIGX", units: mm}
    y: {pv: "{name}:SIGY", units: mm}
    own:
      M10: {y: {pv: "CAMERA:HEIGHT", units: um}}
  permits: [{pv: "MPS:OK", ok: 1}, {pv: "BCM:CURRENT", min: 0.5}]
  lag: 2
limits:
  magnets:
    Q05: {low: 4, high: 5, step: 0.05}
    Q07: {tolerance: 0.04, follow_frames: 300}
    Q08: {locked: true}
controller:
  access: {hosts: [127.0.0.1], users: [operator]}
