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

// Each class of loading reaches up to its percentage. Lines differ in width too.
const LOADINGS = [
  { upTo: 50, colour: "#9db4c8", width: 1.5, text: "below 50%" },
  { upTo: 80, colour: BLUE, width: 2.2, text: "50–80%" },
  { upTo: 100, colour: "#e8a10c", width: 3.2, text: "80–100%" },
  { upTo: Infinity, colour: "#d3170b", width: 4.5, text: "overloaded" },
];
const loadingClass = (value) => LOADINGS.find(({ upTo }) => value <= upTo);

const rampStep = (share) => Math.round(16 + 16 * Math.max(-1, Math.min(1, share)));

// The ends of the scale are each bus's own limits, so that a colour always means the same.
function voltageScale({ vm_min_pu, vm_max_pu }) {
  const low = vm_min_pu.map((value, bus) => value ?? Math.min(0.9, (vm_max_pu[bus] ?? 1) - 0.1));
  const high = vm_max_pu.map((value, bus) => value ?? Math.max(1.1, low[bus] + 0.1));
  const alike = (values) => values.every((value) => value === values[0]), given = [...vm_min_pu, ...vm_max_pu].some(Boolean);
  return {
    key: "vm_pu",
    step(value, bus) {
      const middle = low[bus] < 1 && high[bus] > 1 ? 1 : (low[bus] + high[bus]) / 2;
      return rampStep((value - middle) / (value < middle ? middle - low[bus] : high[bus] - middle) || 0);
    },
    ends: alike(low) && alike(high)
      ? [`${given ? "limits: " : ""}${fixed(low[0], 2)}`, `${fixed(high[0], 2)} pu`]
      : ["each bus's lower limit", "upper limit"],
  };
}

// Round ends that hold nearly all buses. They stay as they were while they fit, so that colours do not flicker.
function angleScale(values, previous) {
  // Off nominal frequency all angles turn together, so they are coloured against their mean.
  const known = values.filter((value) => value != null);
  const sum = (part) => known.reduce((total, value) => total + part((value * Math.PI) / 180), 0);
  const mean = (Math.atan2(sum(Math.sin), sum(Math.cos)) * 180) / Math.PI, offset = (value) => wrapped(value - mean);
  const needed = Float64Array.from(known, (value) => Math.abs(offset(value))).sort()[Math.floor(0.97 * known.length)] ?? 0;
  let span = [1, 2, 5, 10, 20, 30, 45, 60, 90].find((step) => step >= needed) ?? 180;
  if (previous?.span > span && needed > 0.4 * previous.span) span = previous.span;
  return { key: "va_deg", span, step: (value) => rampStep(offset(value) / span), ends: [`−${span}`, `+${span} degrees from the mean`] };
}
