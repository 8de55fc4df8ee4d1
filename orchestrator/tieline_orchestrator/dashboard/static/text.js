// Numbers as text, and elements. Strings only ever become text nodes, so a name cannot become markup.
"use strict";

const BAND = 1.96;
const QUANTITIES = {
  vm_pu: { name: "Voltage", unit: "pu", std: "vm_std_pu", decimals: 4 },
  va_deg: { name: "Angle", unit: "degrees", std: "va_std_deg", decimals: 3 },
};
const HEALTH_LEVELS = {
  complete: "good", degraded: "warning", failed: "alarm", lost: "alarm", late: "alarm",
  waiting: "waiting", unknown: "waiting", outside: "waiting",
};

const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) if (value != null) node.setAttribute(name, value);
  node.append(...children);
  return node;
}
const element = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);
const shape = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS(byId("tree").namespaceURI, tag), attributes, children);

// Touch only what changed, so that a click, a selection or a scroll position survives the next frame.
function update(parent, children) {
  children.forEach((child, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(child);
    else if (!old.isEqualNode(child)) {
      const sameShell = old.nodeType === Node.ELEMENT_NODE && old.cloneNode().isEqualNode(child.cloneNode());
      if (sameShell) update(old, [...child.childNodes]);
      else old.replaceWith(child);
    }
  });
  while (parent.childNodes.length > children.length) parent.lastChild.remove();
}

const numberFormats = [];
function fixed(value, decimals = 0) {
  if (value == null) return "–";
  numberFormats[decimals] ??= new Intl.NumberFormat("en-US", {
    minimumFractionDigits: decimals, maximumFractionDigits: decimals, signDisplay: "negative",
  });
  return numberFormats[decimals].format(value).replace("-", "−");
}

function significant(value, digits = 3) {
  if (!value) return fixed(value);
  const order = Math.floor(Math.log10(Math.abs(value)));
  return order < -4 || order > 8 ? value.toExponential(1) : fixed(value, Math.max(0, digits - 1 - order));
}

function duration(seconds) {
  if (seconds < 1) return `${significant(seconds * 1000, 2)} ms`;
  if (seconds < 120) return `${significant(seconds, seconds < 10 ? 2 : 1)} s`;
  return seconds < 7200 ? `${fixed(seconds / 60)} min` : `${fixed(seconds / 3600)} h`;
}

const timeText = (time) => time.replace("T", " ").replace(/(\.\d{3})\d+/, "$1").replace("Z", " UTC");
const shortened = (name, most) => (name.length > most ? `${name.slice(0, most - 1)}…` : name);
const areaTitle = (name) => (/^\d+$/.test(name) || name.length < 3 ? `Area ${name}` : name);

const branchEnds = ({ branches, buses }, branch) => `${buses.label[branches.from[branch]]} – ${buses.label[branches.to[branch]]}`;
// Just above a rating, whole percent would read as if it were met.
const percent = (value) => (value == null ? "–" : `${fixed(value, +(value < 10 || Math.abs(value - 100) < 2))}%`);

function busValue(buses, bus, key) {
  const { unit, std, decimals } = QUANTITIES[key];
  if (buses[key][bus] == null) return `no estimate: ${buses.status[bus]}`;
  const band = buses[std][bus] == null ? "" : ` ± ${fixed(BAND * buses[std][bus], decimals)}`;
  return `${fixed(buses[key][bus], decimals)}${band} ${unit}`;
}
