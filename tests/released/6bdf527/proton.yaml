# beamwarden configuration. SI units, and T/m for gradients, unless a key says otherwise.
# A file needs only the keys that differ from the defaults.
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
  rule: hybrid          # or paper: the 3-D Mahalanobis distance alone
  watchdog_frames: 8    # frames of poor reward in a row that take control from the policy
  handback_wait: 20     # frames under ES before a hand-back is tried; fourfold after each failure
  handback_wait_max: 1280
  probation_frames: 600 # a hand-back has failed if the policy loses control again within this

es:
  dither: 1             # scales the dither that is derived from the lattice
  gain: 1               # scales the gain k
  patience: 150         # steps of worsening cost before ES falls back to its best setting

safety:
  readback_tolerance: 0.01  # a readback this close to its setpoint shows that setting
  follow_frames: 90     # frames in which a supply comes no closer, before FAULT
  loss_frames: 600      # loss frames, net of good ones, before FAULT
  resume_frames: 3      # good frames in a row that end a HOLD
  stale_seconds: 1      # HOLD when no new frame comes for this long
  put_seconds: 3        # FAULT when a live IOC leaves a put unanswered for this long

machine:                # where the daemon finds the machine
  prefix: "SIM:"        # goes before every name in this section
  frame: BEAM:FRAME     # the packed frame; unused when waveforms are given
  waveforms: null       # or x, y, xp and yp, each as  {pv: BEAM:X, units: mm}
  match_tolerance: 0    # seconds by which the four waveforms' timestamps may differ
  setpoints: {pv: QUADS:SP, units: T/m}  # one array, or a pattern such as "{name}:SP"
  readbacks: null       # likewise; null takes them from the packed frame
  magnets: {}           # exceptions, as in  Q01: {setpoint: {pv: PS1:I, units: A, scale: 0.05, sign: -1}}
  permits: []           # as in  {pv: MPS:OK, ok: 1}

controller:
  prefix: "BW:"
  model: null           # a model folder, relative to this file; null is the shipped one
  status_rate: 20       # updates of the status PVs per second; a change of state goes out at once
  log_megabytes: 200    # the run log drops its oldest rows beyond this
  access: {hosts: null, users: null}  # who may write: lists of addresses and of names; null is anyone

simulator:
  prefix: "SIM:"
  ramp_rate: 0.2        # how far a supply moves in one frame
  access: {hosts: null, users: null}
