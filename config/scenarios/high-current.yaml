# The current triples and returns.
version: 1
frames: 8000
beam_jumps: {every: 100, during: [[0, 900], [7000, 8000]]}
ramps:
  - target: source.current
    points: [[1000, 15], [3000, 45], [4000, 45], [6000, 15]]
