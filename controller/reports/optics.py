"""The plot of a line's nominal beam."""

from pathlib import Path

from beamwarden.config.units import MILLI
from beamwarden.models.arrays import RMS_PER_ENVELOPE
from beamwarden.models.optics.beamline import Beamline

from .page import BLUE, GREEN, GREY, ORANGE, literal, save_plot, styled_figure


def draw_optics(beamline: Beamline, path: Path) -> None:
    line = beamline.line
    envelopes = beamline.solve()[:2]
    fills = 100 * envelopes / beamline.aperture(beamline.z)
    with styled_figure(11, 6.5) as figure:
        layout, sizes, wall = figure.subplots(3, sharex=True, height_ratios=[1, 4, 2])
        layout.set_title(literal(f"{line.name}: the nominal beam"))
        layout.set_axis_off()
        layout.axhline(0, color=GREY, linewidth=0.5)
        for bend in line.bends:
            layout.fill_between([bend.start, bend.end], -0.3, 0.3, color=GREY, alpha=0.4, linewidth=0)
        for magnet, field in zip(line.magnets, beamline.wiring @ beamline.reference, strict=True):
            focuses_x = field * beamline.focus_per_gradient >= 0
            colour = BLUE if focuses_x else ORANGE
            layout.fill_between([magnet.entrance, magnet.end], 0, 1 if focuses_x else -1, color=colour)

        for plane, colour in enumerate((BLUE, ORANGE)):
            sizes.plot(
                beamline.z, RMS_PER_ENVELOPE * envelopes[plane] / MILLI, color=colour, label="xy"[plane]
            )
            wall.plot(beamline.z, fills[plane], color=colour)
        if line.monitors:
            places = [monitor.z for monitor in line.monitors]
            sizes.plot(places, [0] * len(places), "^", color=GREEN, clip_on=False, label="monitors")

        sizes.set(ylabel="rms size (mm)", ylim=(0, None))
        wall.set(xlabel="z (m)", ylabel="envelope (% of aperture)", xlim=(0, line.length), ylim=(0, None))
        figure.legend(loc="outside upper right", ncols=3)
        save_plot(figure, path)
