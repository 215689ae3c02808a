# beamwarden configuration. SI units, and T/m for gradients, unless a key says otherwise.
# A file needs only the keys that differ from the defaults. One that lists line.magnets
# describes another line, and must give the whole `line` section.
version: 1

# The 750 keV H- low-energy transport of LANSCE. Geometry and beam are from the data of HPSim
# (github.com/apphys/hpsim; BSD licence, Triad National Security, LLC). The reference tune is
# HPSim's operators' tune, refitted to the reward. This is not the paper's own lattice.
line:
  name: LANSCE H- transport
  length: 11.7
  points: 4000          # samples of the profile, evenly spaced, both ends included
  pipe_radius: 0.0254
  max_gradient: 8       # the supplies reach plus and minus this
  particle: {rest_energy_mev: 939.294, kinetic_energy_mev: 0.75, charge: -1}
  source:               # the envelope at z = 0
    x: 6.594e-3
    y: 4.741e-3
    xp: 3.949e-3
    yp: 1.904e-3
    current: 15e-3
    emittance_x: 21.8e-6  # edge (4 x rms), unnormalised
    emittance_y: 16.76e-6
  magnets:              # a positive gradient focuses a positive charge in x
    - {name: Q01, device: TBQL01V1, entrance: 0.0524, length: 0.1022, reference: 1.073}
    - {name: Q02, device: TBQL01V2, entrance: 0.2116, length: 0.1022, reference: -3.253}
    - {name: Q03, device: TBQL01V3, entrance: 0.3707, length: 0.1022, reference: 2.840}
    - {name: Q04, device: TBQL02V1, entrance: 0.7302, length: 0.1034, reference: -2.871}
    - {name: Q05, device: TBQL02V2, entrance: 0.9063, length: 0.1034, reference: 4.474}
    - {name: Q06, device: TBQL02V3, entrance: 1.0824, length: 0.1034, reference: -2.609}
    - {name: Q07, device: TBQL03V1, entrance: 2.5350, length: 0.1034, reference: -0.601}
    - {name: Q08, device: TBQL03V2, entrance: 2.7111, length: 0.1034, reference: 0.021}
    - {name: Q09, device: TBQL04V1, entrance: 4.1860, length: 0.1034, reference: -0.329}
    - {name: Q10, device: TBQL04V2, entrance: 4.3622, length: 0.1034, reference: -0.358}
    - {name: Q11, device: TBQL05V1, entrance: 5.8490, length: 0.1034, reference: 0.074}
    - {name: Q12, device: TBQL05V2, entrance: 6.0251, length: 0.1034, reference: -2.567}
    - {name: Q13, device: TBQL05V3, entrance: 6.2053, length: 0.1034, reference: 3.988}
    - {name: Q14, device: TBQL05V4, entrance: 6.3855, length: 0.1034, reference: -1.995}
    - {name: Q15, device: TBQL06V1, entrance: 8.3256, length: 0.1034, reference: 1.655}
    - {name: Q16, device: TBQL06V2, entrance: 8.5058, length: 0.1034, reference: -2.500}
    - {name: Q17, device: TBQL06V3, entrance: 8.7994, length: 0.1034, reference: 3.198}
    - {name: Q18, device: TBQL06V4, entrance: 8.9755, length: 0.1034, reference: -1.601}
    - {name: Q19, device: TDQL01V1, entrance: 10.8922, length: 0.1028, reference: -1.082}
    - {name: Q20, device: TDQL01V2, entrance: 11.0722, length: 0.1028, reference: 1.927}
    - {name: Q21, device: TDQL01V3, entrance: 11.3725, length: 0.1028, reference: -2.353}
    - {name: Q22, device: TDQL01V4, entrance: 11.5538, length: 0.1028, reference: 1.656}
  supplies: []          # shared ones, as in  {name: PS1, reference: 2, low: 0}; magnets name their  supply
  monitors:             # each gives the rms size; add  planes: x  to one that measures a single plane
    - {name: M01, device: TBEM01, z: 0.6711}
    - {name: M02, device: TBEM01COL, z: 1.2279}
    - {name: M03, device: TBEM02, z: 2.4875}
    - {name: M04, device: TBEM02COL, z: 2.8566}
    - {name: M05, device: TBEM03, z: 4.5384}
    - {name: M06, device: TBEM03COL, z: 5.7961}
    - {name: M07, device: TBEM04, z: 8.2781}
    - {name: M08, device: TBEM04COL, z: 8.6513}
    - {name: M09, device: TDEM01, z: 10.8082}
    - {name: M10, device: TDEM01COL, z: 11.6988}
  bends:                # entry and exit: the pole face's kick [cx, cy] in 1/m; X' += cx X
    - {name: TBBM01, start: 3.1266, end: 3.9273, radius: 0.56634, entry: [0.8422, -0.6889], exit: [0.8422, -0.6889]}
    - {name: TDBM01, start: 9.5228, end: 9.7800, radius: 1.6372, entry: [0.0925, -0.0849], exit: [0, 0.0072]}
  space_charge:         # [from z, share that is not neutralised]; 1 where none is given
    [[0, 0.60], [0.6711, 0.74], [2.4875, 0.15], [4.5384, 0.26], [8.2781, 0.40]]

goal:                   # what "tuned" means; docs/your-line.md has the keys of each kind
  kind: paper           # the reward below; or design (keep the reference optics), twiss or spot

reward:                 # the paper's w_e, w_s, w_r, w_w and w_t
  envelope: 400
  smoothness: 500
  roundness: 40
  waist: 15
  target: 800

noise:                  # standard deviation of one sample of the measured profile
  size: 0.05e-3
  slope: 0.05e-3
  monitor: 0.025e-3     # of a monitor's rms size: this,
  monitor_share: 0.01   # and this share of the reading, in quadrature

familiar:               # what the policy is trained for
  size: 0.25            # entrance X and Y: uniform within this share of nominal
  slope: 3e-3           # entrance X' and Y': uniform within this
  current: 0.25         # uniform within this share of nominal
  setpoint: 0.08        # standard deviation of the starting setpoints about the reference

training:
  action_range: 0.3         # the policy sets each magnet within this of its reference
  gain_tolerance: 0.005     # errors of calibration and of position up to these are
  position_tolerance: 0.002 # no fault: the gate learns them as familiar
  false_alarm_rate: 0.0002  # share of familiar profiles that the gate may flag

limits:
  window: 3             # setpoints stay within this of the reference
  step: 0.2             # largest change in one write
  walk_in: 0.5          # FAULT rather than step a magnet further than this into its window, while the beam is good
  magnets: {}           # exceptions, as in  Q05: {low: 4, high: 5, step: 0.05, tolerance: 0.04, follow_seconds: 5}
                        # or  Q08: {locked: true}

supervisor:
  rule: hybrid          # or paper: the 3-D Mahalanobis distance alone
  watchdog_seconds: 0.13  # of poor reward that take control from the policy; at least 4 frames
  watchdog_margin: 0.015  # poor: the twin finds a setting nearby that is better by more than this
  handback_wait_seconds: 0.33  # under ES before a hand-back is tried; fourfold after each failure
  handback_wait_max_seconds: 21.33
  probation_seconds: 10 # a hand-back has failed if the policy loses control again within this
  move_cost: 0.002      # of reward: the magnets rest unless a move gains this, beyond its uncertainty
  priors:               # how far the twin expects a healthy machine to be from its model: standard deviations
    gain: 0.01            # share of a magnet's field
    position: 0.002       # of a magnet, along the line
    emittance: 0.05       # share of each emittance
    neutralisation: 0.1   # share of each zone's space charge
    monitor_scale: 0.01   # share of a monitor's reading
  adaptation:           # training a new model on the twin, when the machine has changed for good
    mode: auto            # or approve: an operator promotes each new model; or off
    settle_seconds: 3     # for which the fitted machine must stand still first
    training_seconds: 600 # after which the daemon gives a training up
    training_frames: 600  # that a training takes in `evaluate` and `compare`
    shadow_seconds: 2     # in which the new model is scored, and writes nothing
    models: 3             # adapted ones that are kept

es:
  dither: 1             # scales the dither that is derived from the lattice
  gain: 1               # scales the gain k
  patience: 150         # steps between two checks of whether the beam is worse than at the start

safety:
  readback_tolerance: 0.01  # a readback this close to its setpoint shows that setting
  follow_seconds: 1.5   # in which a supply comes no closer, before FAULT; at least 6 frames
  loss_seconds: 10      # of beam loss, net of good frames, before FAULT; at least 16 frames
  resume_frames: 3      # good frames in a row that end a HOLD
  stale_seconds: 1      # HOLD when no new frame comes for this long; set it to several pulse periods
  put_seconds: 3        # FAULT when a live IOC leaves a put unanswered for this long
  write_back_seconds: 0.25  # the longest that a driver takes to write a put back, rounded

machine:                # where the daemon finds the machine
  prefix: "SIM:"        # goes before every name in this section
  frame: BEAM:FRAME     # the packed frame; unused when waveforms or monitors are given
  waveforms: null       # or x, y, xp and yp, each as  {pv: BEAM:X, units: mm}
  match_tolerance: 0    # seconds by which the timestamps of one pulse may differ
  setpoints: {pv: QUADS:SP, units: T/m}  # one array, or a pattern with {name}, {device} or {number:02d}
  readbacks: null       # likewise; null takes them from the packed frame
  magnets: {}           # exceptions, as in  Q01: {setpoint: {pv: PS1:I, units: A, scale: 0.05, sign: -1}};
                        # excitation: [[A, T/m], ...]  can take the place of scale
  monitors: null        # or x and y, each as  {pv: "{name}:XRMS", units: mm}, and  own: {M10: {y: ...}};
                        # then no profile is read
  measurements: null    # a site's own source, in place of those PVs, as in  {kind: camera}; see docs/extending.md
  lag: null             # pulses by which the measurements trail the readbacks; null measures it
  timing:               # null is guessed from the last few pulses; `commission` proposes both
    stamps: null        # pulse: the readings of a pulse share a timestamp; own: their arrival decides
    delay: null         # the most seconds from a pulse's first reading to its last
  permits: []           # as in  {pv: MPS:OK, ok: 1}  or  {pv: BCM:I, min: 0.5}  or  {pv: MPS:BEAT, updates_within: 2}

controller:
  prefix: "BW:"
  model: null           # a model folder, relative to this file; null is the shipped one
  policy: null          # a site's own, in place of the model's, as in  {kind: matrix}; see docs/extending.md
  status_rate: 20       # updates of the status PVs per second; a change of state goes out at once
  log_megabytes: 200    # the run log drops its oldest rows beyond this
  access: {hosts: null, users: null}  # who may write: lists of addresses and of names; null is anyone

simulator:
  prefix: "SIM:"
  ramp_rate: 0.2        # how far a supply moves in one frame
  imperfect: false      # draw hidden errors from the seed, and give the quadrupoles soft edges
  lag: 0                # pulses by which its measurements come late
  access: {hosts: null, users: null}
