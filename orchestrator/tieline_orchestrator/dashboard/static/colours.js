// The colour scale of the map: orange below the middle and blue above it, which colour-blind readers tell apart.
"use strict";

const INK = "#1c2733", SOFT = "#5a6775", BLUE = "#1f66ad";
const TONES = { good: INK, warning: "#936000", alarm: "#b3261e", waiting: SOFT };
const FONT = getComputedStyle(document.documentElement).fontFamily;

const RAMP = (() => {
  const stops = [[150, 58, 4], [236, 143, 48], [226, 222, 212], [92, 160, 214], [14, 58, 128]];
  return Array.from({ length: 33 }, (_, step) => {
    const low = Math.min(3, step >> 3), share = step / 8 - low;
    return `rgb(${stops[low].map((part, index) => Math.round(part + share * (stops[low + 1][index] - part)))})`;
  });
})();

const wrapped = (degrees) => degrees - 360 * Math.round(degrees / 360);

// Round limits that hold nearly all buses. They stay as they were while they fit, so that colours do not flicker.
function colourScale(key, values, previous) {
  const known = values.filter((value) => value != null);
  let offset = (value) => value - 1;
  if (key === "va_deg") {
    // Off nominal frequency all angles turn together, so they are coloured against their mean.
    const sum = (part) => known.reduce((total, value) => total + part((value * Math.PI) / 180), 0);
    const mean = (Math.atan2(sum(Math.sin), sum(Math.cos)) * 180) / Math.PI;
    offset = (value) => wrapped(value - mean);
  }
  const needed = Float64Array.from(known, (value) => Math.abs(offset(value))).sort()[Math.floor(0.97 * known.length)] ?? 0;
  const steps = key === "vm_pu" ? [0.06, 0.1, 0.15, 0.2, 0.5] : [1, 2, 5, 10, 20, 30, 45, 60, 90, 180];
  let span = steps.find((step) => step >= needed) ?? steps.at(-1);
  if (previous?.key === key && previous.span > span && needed > 0.4 * previous.span) span = previous.span;
  return {
    key, span,
    step: (value) => Math.round(16 + 16 * Math.max(-1, Math.min(1, offset(value) / span))),
    ends: key === "vm_pu" ? [fixed(1 - span, 2), `${fixed(1 + span, 2)} pu`] : [`−${span}`, `+${span} degrees from the mean`],
  };
}
