// What the map draws attention to: loading, violations, findings, and the reader's choice.
"use strict";

const MOST_LABELS = 30;

const lineScale = (view) => Math.max(0.45, Math.min(1, view.radius / 5));

// The lightest come first, so that of parallel lines the most loaded shows.
function paintLoading(pen, view, grid, state) {
  const open = new Set(state.open_branches), classes = new Map(LOADINGS.map((one) => [one, []]));
  state.loading_percent.forEach((value, branch) => value == null || open.has(branch) || classes.get(loadingClass(value)).push(branch));
  [pen.strokeStyle, pen.lineWidth] = ["#a3aeba", lineScale(view)];
  segments(pen, view, grid, grid.ties.branch.filter((branch) => state.loading_percent[branch] == null && !open.has(branch)));
  for (const [{ colour, width }, branches] of classes) {
    [pen.strokeStyle, pen.lineWidth] = [colour, width * lineScale(view)];
    segments(pen, view, grid, branches);
  }
}

const placedFindings = (state) => state.findings.filter(({ bus, level }) => bus != null && level !== "note" && !state.bad_buses.includes(bus));

// Overloads are red in every view. A finding or the chosen branch has a halo.
function paintBranchMarks(pen, view, grid, state, chosen) {
  const stroke = (colour, width, branches) => {
    [pen.strokeStyle, pen.lineWidth] = [colour, width];
    segments(pen, view, grid, branches.filter((branch) => branch != null));
  };
  stroke("#f0b42980", 11, state.findings.map(({ branch }) => branch));
  stroke("#1c273340", 13, [chosen]);
  stroke(LOADINGS.at(-1).colour, view.radius < 3 ? 3.5 : LOADINGS.at(-1).width, state.violations.map(({ branch }) => branch));
}

function paintBusMarks(pen, view, grid, state, chosen) {
  const reach = Math.max(view.radius, 4) + 4;
  // A polygon with a corner at the top, or a circle.
  const mark = (bus, colour, radius, corners, width = 2) => {
    pen.beginPath();
    if (!corners) pen.arc(view.x[bus], view.y[bus], radius, 0, 2 * Math.PI);
    for (let turn = 0; turn < corners; turn++) {
      const angle = (turn * 2 * Math.PI) / corners;
      pen.lineTo(view.x[bus] + radius * Math.sin(angle), view.y[bus] - radius * Math.cos(angle));
    }
    pen.closePath();
    [pen.strokeStyle, pen.lineWidth] = [colour, width];
    pen.stroke();
  };
  for (const { bus, branch } of state.violations) if (branch == null) mark(bus, LOADINGS.at(-1).colour, reach - 2, 0, 3);
  for (const { bus, branch } of placedFindings(state)) if (branch == null) mark(bus, TONES.warning, 1.4 * reach, 4);
  for (const bus of state.bad_buses) mark(bus, TONES.alarm, 1.6 * reach, 3);
  mark(chosen, INK, reach + 1, 0, 1.5);
}

// They are written first, so that they get their places.
function labelViolations(labels, view, grid, state) {
  const along = (branch) => {
    const from = grid.branches.from[branch], to = grid.branches.to[branch];
    const at = (share) => [view.x[from] + share * (view.x[to] - view.x[from]), view.y[from] + share * (view.y[to] - view.y[from])];
    const [x, y] = at(0.5), length = Math.hypot(view.x[to] - view.x[from], view.y[to] - view.y[from]);
    // A label on a short line would hide it.
    return (w, h) => [...(length > 4 * w + 2 * view.radius ? [0.5, 0.35, 0.65].map(at) : []),
      [x, y - h - 5], [x, y + h + 5], [x + w + 6, y], [x - w - 6, y], [x, y - 2 * h - 8], [x, y + 2 * h + 8], [x, y]];
  };
  const around = (bus) => (w, h) => {
    const x = view.x[bus], y = view.y[bus], gap = Math.max(view.radius, 4) + 6;
    return [[x, y + gap + h], [x, y - gap - h], [x - gap - w, y], [x + gap + w, y]];
  };
  const look = { size: 11, weight: 700, colour: "#fff", fill: TONES.alarm, border: "#fff" };
  const inSight = state.violations.filter(({ bus, branch }) => view.holds(bus) || (branch != null && view.holds(grid.branches.to[branch])));
  inSight.slice(0, MOST_LABELS).forEach(({ kind, bus, branch, value, limit }, place) => {
    if (branch != null) labels.write(percent((100 * value) / limit), along(branch), { ...look, always: place < 3 });
    else labels.write(`${kind === "undervoltage" ? "▼" : "▲"} ${fixed(value, 3)}`, around(bus), { ...look, colour: TONES.alarm, fill: "#fff", border: TONES.alarm });
  });
  for (const { branch } of state.findings) if (branch != null) labels.write("model?", along(branch), { ...look, fill: TONES.warning });
}
