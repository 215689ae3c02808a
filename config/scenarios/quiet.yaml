# The source jumps throughout, and nothing breaks.
version: 1
frames: 8000
beam_jumps: {every: 100, during: [[0, 8000]]}
