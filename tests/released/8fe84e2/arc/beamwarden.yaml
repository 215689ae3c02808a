# beamwarden configuration. SI units, and T/m for gradients, unless a key says otherwise.
# Keys that are left out have the defaults that `beamwarden init` shows.
# Line: ARC, 32 m, with 6 quadrupoles on 4 supplies, 2 bends, 0 bunchers and 7 apertures.
# Beam: rest energy 938.272 MeV, charge 1, kinetic energy 1400.21 MeV, 0 mA; rms emittances 1.2e-06 and 8e-07
#   m, rms dp/p 0.001192.
# Start: betx 11, alfx -1.4, bety 6, alfy 0.8, dx 0.274793, dpx 0, dy 0, dpy 0
# Size monitors (--monitors overrules): BTV.15, BTV.27, BTV.37, BTV.47, BTV.55, BTV.65, BTV.70.
# Shared supplies: PS.QD.20 (2), PS.QF.30 (2).
# Assumed: SIGE may be only the default of MAD-X; check --momentum-spread.
# Assumed: Taken as zero: --current.
# Assumed: A table names no supplies, so magnets of equal strength share one. --supply and --separate-supplies
#   overrule that.
# Assumed: Where the file gives no aperture, the pipe's radius is 70 mm (--pipe-radius).
# Assumed: A supply that is on cannot reverse. Limits and noise follow from the line's own optics.
# Check: our rms sizes differ from the file's own optics by up to 0.000 %, at z = 18.9999 m (without space
#   charge and bunchers).
version: 1

line:
  name: ARC
  length: 32
  points: 1000                # samples of the profile, evenly spaced, both ends included
  pipe_radius: 0.07           # wherever `apertures` gives no narrower one
  max_gradient: 5.47          # no supply goes beyond plus or minus this
  particle:
    rest_energy_mev: 938.2720882
    kinetic_energy_mev: 1400.21428369
    charge: 1
  source:                     # the envelope (2 x rms) at z = 0, before dispersion; emittances are 4 x rms
    x: 0.00726636084983
    xp: 0.000924809562706
    emittance_x: 4.8e-06
    y: 0.00438178046004
    yp: -0.000584237394672
    emittance_y: 3.2e-06
    current: 0                # A
    momentum_spread: 0.00119187511856  # rms dp/p
    dx: 0.27479313445
    dpx: 0
    dy: 0
    dpy: 0
  supplies:                   # low and high: what each can deliver; remove the zero if it can reverse
    - {name: QF.10, reference: 2.71507830927, low: 0}
    - {name: PS.QD.20, reference: -3.21522431361, high: 0}
    - {name: PS.QF.30, reference: 3.00087602604, low: 0}
    - {name: QD.60, reference: -3.64392088876, high: 0}
  magnets:                    # gradient = factor x its supply's; positive focuses a positive charge in x
    - {name: QF.10, entrance: 1.7, length: 0.6, supply: QF.10}
    - {name: QD.20, entrance: 6.7, length: 0.6, supply: PS.QD.20}
    - {name: QF.30, entrance: 11.7, length: 0.6, supply: PS.QF.30}
    - {name: QD.40, entrance: 16.7, length: 0.6, supply: PS.QD.20}
    - {name: QF.50, entrance: 21.7, length: 0.6, supply: PS.QF.30}
    - {name: QD.60, entrance: 26.7, length: 0.6, supply: QD.60}
  monitors:                   # each gives the rms size
    - {name: BTV.15, z: 4}
    - {name: BTV.27, z: 11}
    - {name: BTV.37, z: 16}
    - {name: BTV.47, z: 21}
    - {name: BTV.55, z: 26}
    - {name: BTV.65, z: 29}
    - {name: BTV.70, z: 32}
  bends:                      # faces: pole-face angles; fringes: field integral x half gap
    - {name: BH.25, start: 8.75, end: 10.25, radius: 12.5, k1: 0.02, faces: [0.06, 0.03], fringes: [0.015, 0.015]}
    - {name: BV.45, start: 18.99994792, end: 20.00005209, radius: -20.00208348, tilt: 1.570796327, faces: [-0.025, -0.025]}
  bunchers: []                # as in  {z: 0.58, voltage: 1.3e5, frequency: 352.21e6}
  apertures:                  # half-widths, as in  {start: 1, end: 1.3, x: 0.04, y: 0.02}
    - {name: QF.10, start: 1.7, end: 2.3, x: 0.05, y: 0.05}
    - {name: QD.20, start: 6.7, end: 7.3, x: 0.05, y: 0.05}
    - {name: BH.25, start: 8.75, end: 10.25, x: 0.07, y: 0.03}
    - {name: QF.30, start: 11.7, end: 12.3, x: 0.05, y: 0.05}
    - {name: QD.40, start: 16.7, end: 17.3, x: 0.05, y: 0.05}
    - {name: QF.50, start: 21.7, end: 22.3, x: 0.05, y: 0.05}
    - {name: QD.60, start: 26.7, end: 27.3, x: 0.05, y: 0.05}

goal:                         # what "tuned" means
  kind: design                # or twiss, spot or paper; see docs/your-line.md
  tolerance: 0.1              # the relative error of size that halves the reward

reward:                       # weights, used only by  kind: paper
  envelope: 150
  smoothness: 8300
  roundness: 15
  waist: 61
  target: 110

noise:                        # standard deviations; put in those of your own instruments
  size: 3.0e-05               # of one sample of the profile
  slope: 5.6e-06
  monitor: 1.5e-05            # of a monitor's rms size: this,
  monitor_share: 0.01         # and this share of the reading, in quadrature

familiar:                     # what the policy is trained for
  size: 0.1                   # entrance X and Y: uniform within this share of nominal
  slope: 0.00013              # entrance X' and Y': uniform within this
  current: 0.1
  setpoint: 0.049             # standard deviation of the starting setpoints about the reference

training:
  action_range: 0.65          # the policy sets each supply within this of its reference
  gain_tolerance: 0.005       # errors of calibration and of position up to these are no fault
  position_tolerance: 0.002

limits:                       # check these before anything writes to real magnets
  window: 1.3                 # about the reference, for a supply that is not listed below
  step: 0.13                  # largest change in one write, likewise
  walk_in: 0.27               # the furthest that a supply is stepped into its window
  magnets:
    QF.10: {low: 1.765, high: 3.665, step: 0.095, tolerance: 0.0048}
    PS.QD.20: {low: -4.341, high: -2.09, step: 0.11, tolerance: 0.0056}
    PS.QF.30: {low: 1.951, high: 4.051, step: 0.11, tolerance: 0.0053}
    QD.60: {low: -4.919, high: -2.369, step: 0.13, tolerance: 0.0064}

safety:
  readback_tolerance: 0.0064  # of a readback, for a supply with no `tolerance` of its own

simulator:
  ramp_rate: 0.13             # how far a simulated supply moves in one frame

machine:                      # read the monitors, and no profile; docs/connecting.md has the PV map
  readbacks:
    pv: "QUADS:RB"
    units: T/m
  monitors:
    x: {pv: "{name}:XRMS", units: mm}
    y: {pv: "{name}:YRMS", units: mm}
