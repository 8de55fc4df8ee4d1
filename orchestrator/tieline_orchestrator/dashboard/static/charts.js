// The charts, in Plotly's SVG traces, which need no GPU.
"use strict";

const BAND_COLOUR = "#1f66ad30";
const MOST_MARKERS = 400;

// Plotly reads a few tags and templates in its texts.
const plain = (text) => text.replace(/[&<>%]/g, (sign) => `&#${sign.charCodeAt(0)};`);

const axis = ({ title, ...rest }) =>
  ({ title: { text: title, standoff: 6, font: { size: 12 } }, gridcolor: "#edf0f3", zeroline: false, automargin: true, ...rest });

function plot(id, traces, { x, y, ...more }) {
  const box = byId(id);
  if (box.classList.contains("empty")) box.replaceChildren();
  box.classList.remove("empty");
  return Plotly.react(box, traces, {
    font: { family: FONT, size: 11.5, color: SOFT }, margin: { l: 56, r: 8, t: 8, b: 38 }, showlegend: false,
    width: box.clientWidth, height: box.clientHeight, xaxis: axis(x), yaxis: axis(y), uirevision: y.title,
    hovermode: "closest", ...more,
  }, { displayModeBar: false, showTips: false });
}

function noChart(id, why) {
  Plotly.purge(byId(id));
  byId(id).classList.add("empty");
  byId(id).textContent = why;
}

const axisTitle = (key) => `${QUANTITIES[key].name} (${QUANTITIES[key].unit})`;

// One value per bus, area by area, with its 95% band: around the value, or for errors around zero.
// Many buses are sorted into one curve per area, which is both easier to read and far quicker to draw.
function busChart(id, grid, values, stds, title, { areErrors = false, limits = [] }) {
  const { label, area } = grid.buses, few = label.length <= MOST_MARKERS, rank = areErrors ? stds : values;
  const order = [...label.keys()].sort((a, b) => area[a] - area[b] || (few ? 0 : (rank[a] ?? 1e9) - (rank[b] ?? 1e9)));
  let end = 0;
  const spans = grid.areas.map(({ name, buses }) => ({ name, x0: end, x1: (end += buses) }));
  const runs = spans.map(({ x0, x1 }) => Array.from({ length: x1 - x0 }, (_, step) => x0 + step).filter((x) => values[order[x]] != null));
  const series = (xs, y) => ({ x: xs.map((x) => (x == null ? null : x + 0.5)), y: xs.map((x, step) => (x == null ? null : y(order[x], step))) });
  const half = (bus) => (stds[bus] == null ? null : BAND * stds[bus]), middle = (bus) => (areErrors ? 0 : values[bus]);
  const xs = runs.flatMap((run) => (few ? run : [...run, null])), strip = !areErrors && stds.some((std) => std != null);
  const text = xs.map((x) => (x == null ? "" : plain(label[order[x]])));
  const bands = few
    ? [{ ...series(xs, middle), mode: "none",
      error_y: { array: xs.map((x) => half(order[x])), color: "#7fadd8", thickness: xs.length < 40 ? 4 : 2, width: 0 } }]
    : runs.map((run) => ({ mode: "none", fill: "toself", fillcolor: "#9dbfe0",
      ...series([...run, ...[...run].reverse()], (bus, step) => middle(bus) + (step < run.length ? 1 : -1) * half(bus)) }));
  const marks = (colour, width) => ({ text, mode: few ? "markers" : "lines", marker: { color: colour, size: xs.length < 40 ? 7 : 4 }, line: { color: colour, width } });
  const room = byId(id).clientWidth, ticks = few ? [...order.keys()].filter((x) => x % Math.ceil((44 * end) / room) === 0) : [];
  plot(id, [
    ...limits.filter((limit) => few || limit.every((value) => value === limit[0])).map((limit) => ({ ...series(xs, (bus) => limit[bus]),
      mode: "lines", hoverinfo: "skip", line: { color: TONES.alarm, width: 1, dash: "dash", shape: "hvh" } })),
    ...bands.map((band) => ({ ...band, hoverinfo: "skip" })),
    { ...series(xs, (bus) => values[bus]), ...marks(INK, areErrors ? 0.3 : 1.3), hovertemplate: "Bus %{text}: %{y:.5~g}<extra></extra>" },
    // Error bars are often smaller than their dots, so their size has a strip of its own.
    ...(strip ? [{ ...series(xs, half), ...marks(BLUE, 0.5), yaxis: "y2", hovertemplate: "Bus %{text}: ± %{y:.2~g}<extra></extra>" }] : []),
  ], {
    x: { title: few ? "Bus" : `Buses, sorted by ${areErrors ? "the width of their band" : "value"} within each area`,
      range: [0, end], showgrid: false, anchor: strip ? "y2" : "y", tickvals: ticks.map((x) => x + 0.5), showticklabels: few,
      ticktext: ticks.map((x) => plain(shortened(label[order[x]], 12))) },
    y: { title, exponentformat: "none", domain: [strip ? 0.3 : 0, 1] },
    ...(strip && { yaxis2: axis({ title: `Bar ${title.match(/\(.*/)[0].replace("(", "(± ")}`, domain: [0, 0.22], rangemode: "tozero", exponentformat: "none", nticks: 3 }) }),
    margin: { l: 72, r: 8, t: 20, b: 38 },
    shapes: spans.filter((_, index) => index % 2).map(({ x0, x1 }) =>
      ({ type: "rect", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor: "#5a677512", line: { width: 0 }, layer: "below" })),
    annotations: spans.filter(({ x0, x1 }) => spans.length > 1 && ((x1 - x0) / end) * room > 44).map(({ name, x0, x1 }) =>
      ({ text: plain(shortened(areaTitle(name), 14)), x: (x0 + x1) / 2, yref: "paper", y: 1, yanchor: "bottom", showarrow: false })),
  });
}

function showResiduals({ normalized, centres, counts, expected }) {
  if (!counts.some(Boolean)) return noChart("residuals", "No reading can be tested.");
  plot("residuals", [
    { type: "bar", x: centres, y: counts, name: "Readings", marker: { color: "#7fadd8" }, hovertemplate: "%{y} readings<extra></extra>" },
    { x: centres, y: expected, name: "Pure noise", mode: "lines", visible: normalized, hoverinfo: "skip", line: { color: INK, width: 1.5, shape: "spline" } },
  ], {
    x: { title: `${normalized ? "Normalized residual" : "Residual over the meter's deviation"} (σ)`, showgrid: false,
      tickvals: [-5, -3, -1, 0, 1, 3, 5], ticktext: ["≤ −5", "−3", "−1", "0", "1", "3", "≥ 5"] },
    y: { title: "Readings (count)", rangemode: "tozero" },
    bargap: 0.08, showlegend: normalized, legend: { x: 1, xanchor: "right", y: 1, bgcolor: "#fff0" },
  });
}

const limitLine = (y, yref = "y") => ({ type: "line", xref: "paper", x0: 0, x1: 1, yref, y0: y, y1: y, line: { color: TONES.alarm, width: 1, dash: "dash" } });
const timeAxis = (times) => ({
  title: `Time${times[0].endsWith("Z") ? " (UTC)" : ""}`, type: "date", tickangle: 0, range: [times[0], times.at(-1)],
  tickformatstops: [{ dtickrange: [null, 999], value: "%M:%S.%L" }, { dtickrange: [1000, 3.5e6], value: "%H:%M:%S" }],
});

// The extremes of each frame, one above the other, with a line at the frame that is `shown`.
function showTimeline(timeline, shown) {
  const line = (key, name, color) => ({ y: timeline[key], name, mode: "lines", line: { color, width: 1.5 } });
  const steps = (key, name, color) => ({ ...line(key, name, color), line: { color, width: 1, shape: "hvh" }, fill: "tozeroy", fillcolor: `${color}55` });
  const rows = [
    { title: "Loading (%)", traces: [line("highest_loading_percent", "Highest loading", INK)], limit: 100 },
    { title: "Voltage (pu)", traces: [line("highest_vm_pu", "Highest voltage", BLUE), line("lowest_vm_pu", "Lowest voltage", "#c8690f")] },
    { title: "Count", traces: [steps("violations", "Violations", TONES.alarm), steps("findings", "Findings", "#e8a10c")], rangemode: "tozero" },
  ].map((row) => ({ ...row, traces: row.traces.filter(({ y }) => y.some(Boolean)) })).filter(({ traces }) => traces.length);
  const name = (row) => (row ? row + 1 : ""), axes = rows.map(({ title, rangemode }, row) =>
    ({ title, rangemode, nticks: 4, fixedrange: true, domain: [1 - (row + 0.82) / rows.length, 1 - row / rows.length].map((edge) => Math.max(0, edge)) }));
  const near = ({ limit, traces }) => limit && traces[0].y.some((value) => value > limit / 2);
  return plot("timeline", rows.flatMap(({ traces }, row) => traces.map((trace) => ({ ...trace, x: timeline.time, yaxis: `y${name(row)}` }))), {
    x: { ...timeAxis(timeline.time), anchor: `y${name(rows.length - 1)}` }, y: axes[0],
    ...Object.fromEntries(axes.slice(1).map((one, row) => [`yaxis${row + 2}`, axis(one)])),
    hovermode: "x", showlegend: true, legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    margin: { l: 60, r: 22, t: 22, b: 38 },
    shapes: [
      ...rows.flatMap((one, row) => (near(one) ? [limitLine(one.limit, `y${name(row)}`)] : [])),
      { type: "line", x0: shown, x1: shown, yref: "paper", y0: 0, y1: 1, line: { color: INK, width: 2 } },
    ],
  });
}

function showHistory(history, key, limits) {
  const values = history?.[key] ?? [], stds = history?.[QUANTITIES[key].std];
  if (!values.some((value) => value != null)) return noChart("history", history ? "No estimate of this bus so far." : "");
  // The line and its band break where there is no estimate, and where an angle wraps around.
  const runs = [];
  values.forEach((value, step) => {
    if (value == null) return;
    if (values[step - 1] == null || Math.abs(value - values[step - 1]) > 180) runs.push([]);
    runs.at(-1).push(step);
  });
  const line = { x: [], y: [] }, band = { x: [], y: [] };
  const add = (trace, steps, side) => steps.forEach((step) => {
    trace.x.push(step == null ? null : history.time[step]);
    trace.y.push(step == null ? null : values[step] + side * BAND * stds[step]);
  });
  for (const run of runs) {
    add(line, [...run, null], 0);
    add(band, run, 1);
    add(band, [...run.reverse(), null], -1);
  }
  // A limit that is far away would flatten the curve.
  const banded = stds.some((std) => std != null), isNear = (limit) => values.some((value) => value != null && Math.abs(value - limit) < 0.015);
  plot("history", [
    { ...band, name: "95% band", visible: banded, mode: "none", fill: "toself", fillcolor: BAND_COLOUR, hoverinfo: "skip" },
    { ...line, name: "Estimate", mode: values.length < 30 ? "lines+markers" : "lines", marker: { size: 4 },
      line: { color: BLUE, width: 1.5 }, hovertemplate: "%{y:.5f}<extra></extra>" },
  ], {
    x: { ...timeAxis(history.time), nticks: 5 },
    shapes: limits.filter(isNear).map((limit) => limitLine(limit)),
    y: { title: axisTitle(key), nticks: 6 },
    showlegend: banded, legend: { orientation: "h", x: 1, xanchor: "right", y: 1, yanchor: "bottom" },
    margin: { l: 56, r: 22, t: 22, b: 38 },
  });
}
