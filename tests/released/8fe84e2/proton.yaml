version: 1

# A made-up example, not a real machine: 2 MeV protons on a straight line of six doublets.
# The reference tune is a fair one, which `beamwarden tune` can improve on.
line:
  name: Example proton line
  length: 8.4
  points: 200           # samples of the profile, evenly spaced, both ends included
  pipe_radius: 0.022
  max_gradient: 6       # the supplies reach plus and minus this
  particle: {rest_energy_mev: 938.272, kinetic_energy_mev: 2, charge: 1}
  source:               # the envelope at z = 0
    x: 6e-3
    y: 5e-3
    xp: 3e-3
    yp: 2e-3
    current: 30e-3
    emittance_x: 20e-6  # edge (4 x rms), unnormalised
    emittance_y: 20e-6
  magnets:              # a positive gradient focuses a positive charge in x
    - {name: Q01, entrance: 0.30, length: 0.12, reference: 2.2169}
    - {name: Q02, entrance: 0.60, length: 0.12, reference: -2.5779}
    - {name: Q03, entrance: 1.70, length: 0.12, reference: 2.1635}
    - {name: Q04, entrance: 2.00, length: 0.12, reference: -1.8658}
    - {name: Q05, entrance: 3.10, length: 0.12, reference: 1.5885}
    - {name: Q06, entrance: 3.40, length: 0.12, reference: -1.5393}
    - {name: Q07, entrance: 4.80, length: 0.12, reference: 1.4513}
    - {name: Q08, entrance: 5.10, length: 0.12, reference: -1.4842}
    - {name: Q09, entrance: 6.30, length: 0.12, reference: 1.4259}
    - {name: Q10, entrance: 6.60, length: 0.12, reference: -1.4351}
    - {name: Q11, entrance: 7.70, length: 0.12, reference: 0.8714}
    - {name: Q12, entrance: 8.00, length: 0.12, reference: -0.5638}
  monitors:
    - {name: M01, z: 0.2}
    - {name: M02, z: 1.2}
    - {name: M03, z: 1.6}
    - {name: M04, z: 2.6}
    - {name: M05, z: 3.0}
    - {name: M06, z: 4.2}
    - {name: M07, z: 4.7}
    - {name: M08, z: 5.8}
    - {name: M09, z: 7.2}
    - {name: M10, z: 8.4}
  bends: []             # as in  {start: 2.3, end: 2.8, radius: 1.5, entry: [0.1, -0.1], exit: [0.1, -0.1]}
  space_charge: []      # [from z, share that is not neutralised]; 1 where none is given

familiar:               # what the policy is trained for
  size: 0.2             # entrance X and Y: uniform within this share of nominal
  slope: 1.5e-3         # entrance X' and Y': uniform within this
  current: 0.25         # uniform within this share of nominal
  setpoint: 0.025       # standard deviation of the starting setpoints about the reference

training:
  action_range: 0.4         # the policy sets each magnet within this of its reference
  gain_tolerance: 0.005     # errors of calibration and of position up to these are
  position_tolerance: 0.002 # no fault: the gate learns them as familiar
  false_alarm_rate: 0.0002  # share of familiar profiles that the gate may flag

limits:
  window: 2.5           # setpoints stay within this of the reference
  step: 0.2             # largest change in one write
  magnets: {}           # exceptions, as in  Q05: {low: 1, high: 2, step: 0.05}  or  Q08: {locked: true}

reward:                 # the paper's w_e, w_s, w_r, w_w and w_t
  envelope: 400
  smoothness: 500
  roundness: 40
  waist: 15
  target: 800

noise:                  # standard deviation of one sample of the measured profile
  size: 0.05e-3
  slope: 0.05e-3

supervisor:
  probation_frames: 160
  adaptation: {mode: auto, settle_frames: 30, survey_frames: 90, shadow_frames: 20, models: 1}

machine:
  readbacks: {pv: QUADS:RB, units: T/m}
  monitors:
    x: {pv: "{name}:XRMS", units: mm}
    y: {pv: "{name}:YRMS", units: mm}
