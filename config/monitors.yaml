# The LANSCE line as a real site would see it: ten monitors, on a machine that is not its model.
machine:
  readbacks: {pv: QUADS:RB, units: T/m}
  monitors:
    x: {pv: "{name}:XRMS", units: mm}
    y: {pv: "{name}:YRMS", units: mm}
simulator:
  imperfect: true
