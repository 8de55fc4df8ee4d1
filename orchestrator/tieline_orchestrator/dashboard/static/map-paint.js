// Painting the map on two plain canvases: the ground, which rarely changes, and each frame's values above it.
// A `view` has the size of the canvas, `at(x, y)` for a place, each bus's pixel in `x` and `y`, and their `radius`.
"use strict";

function segments(pen, view, grid, branches) {
  // A software canvas strokes many short paths far faster than one long one.
  for (let first = 0; first < branches.length; first += 32) {
    pen.beginPath();
    for (const branch of branches.slice(first, first + 32)) {
      const from = grid.branches.from[branch], to = grid.branches.to[branch];
      pen.moveTo(view.x[from], view.y[from]);
      pen.lineTo(view.x[to], view.y[to]);
    }
    pen.stroke();
  }
}

function hatching(pen) {
  const tile = new OffscreenCanvas(8, 8), ink = tile.getContext("2d");
  ink.fillStyle = "#fdf3f1";
  ink.fillRect(0, 0, 8, 8);
  ink.strokeStyle = "#e3aaa4";
  ink.stroke(new Path2D("M-1 9L9 -1M-1 1L1 -1M7 9L9 7"));
  return pen.createPattern(tile, "repeat");
}

function paintGround(pen, view, grid, state) {
  grid.areas.forEach((area, index) => {
    const level = HEALTH_LEVELS[state.areas[index].health];
    pen.beginPath();
    for (const outline of area.outlines) {
      outline.forEach((point, step) => pen[step ? "lineTo" : "moveTo"](...view.at(...point)));
    }
    pen.fillStyle = level === "alarm" ? hatching(pen) : level === "warning" ? "#fff8e3" : "#f2f5f8";
    pen.strokeStyle = { alarm: "#d0776f", warning: "#dfc070" }[level] ?? (view.radius < 3 ? "#97a4b2" : "#c3cdd7");
    pen.lineWidth = 1;
    pen.fill("evenodd");
    pen.stroke();
  });
  const apart = new Set([...state.open_branches, ...grid.ties.branch]);
  pen.lineWidth = Math.min(1.5, view.radius / 4);
  pen.strokeStyle = view.radius < 3 ? "#cfd6dd" : "#a3aeba";
  segments(pen, view, grid, [...grid.branches.from.keys()].filter((branch) => !apart.has(branch)));
  pen.setLineDash([2, 4]);
  segments(pen, view, grid, state.open_branches);
  pen.setLineDash([]);
}

function arrowhead(pen, x, y, angle, size) {
  pen.beginPath();
  for (const turn of [0, 2.45, -2.45]) pen.lineTo(x + size * Math.cos(angle + turn), y + size * Math.sin(angle + turn));
  pen.fill();
}

function tieEnds(view, grid, tie) {
  const branch = grid.ties.branch[tie], from = grid.branches.from[branch], to = grid.branches.to[branch];
  return [view.x[from], view.y[from], view.x[to], view.y[to]];
}

function paintTies(pen, view, grid, state, byLoading) {
  const flows = state.ties.p_mw, largest = flows.reduce((most, flow) => Math.max(most, Math.abs(flow)), 1e-9);
  const crowded = view.radius < 3, open = new Set(state.open_branches);
  pen.strokeStyle = pen.fillStyle = crowded ? "#46536299" : "#465362";
  flows.forEach((flow, tie) => {
    if (open.has(grid.ties.branch[tie])) return;
    const [x1, y1, x2, y2] = tieEnds(view, grid, tie), share = Math.abs(flow) / largest;
    pen.lineWidth = crowded ? 0.5 + 2 * share : 1 + 2.5 * share;
    pen.setLineDash(flow == null ? [5, 4] : []);
    if (!byLoading) segments(pen, view, grid, [grid.ties.branch[tie]]);
    if (!flow) return;
    const along = flow > 0 ? 0.72 : 0.28, angle = Math.atan2(y2 - y1, x2 - x1) + (flow > 0 ? 0 : Math.PI);
    arrowhead(pen, x1 + along * (x2 - x1), y1 + along * (y2 - y1), angle, (crowded ? 2.5 : 4) + 1.3 * pen.lineWidth);
  });
  pen.setLineDash([]);
}

function paintBuses(pen, view, values, scale) {
  const outlined = view.radius >= 3, radius = view.radius * (scale ? 1 : 0.6);
  pen.lineWidth = 0.8;
  values.forEach((value, bus) => {
    if (!view.holds(bus)) return;
    const x = view.x[bus], y = view.y[bus];
    pen.beginPath();
    if (value == null) {
      const arm = Math.max(1.5, 0.65 * radius);
      for (const side of [-arm, arm]) {
        pen.moveTo(x - arm, y - side);
        pen.lineTo(x + arm, y + side);
      }
      pen.lineWidth = outlined ? 2 : 0.8;
      pen.strokeStyle = SOFT;
      pen.stroke();
      return;
    }
    pen.fillStyle = scale ? RAMP[scale.step(value, bus)] : outlined ? "#fff" : "#8793a0";
    if (!outlined) return pen.fillRect(x - radius, y - radius, 2 * radius, 2 * radius);
    pen.arc(x, y, radius, 0, 2 * Math.PI);
    pen.fill();
    pen.lineWidth = 0.8;
    pen.strokeStyle = "#1c273399";
    pen.stroke();
  });
}

// Writes each text at the first of its spots that is free, and leaves it out if none is.
function labeller(pen, view) {
  const taken = [];
  const free = ([x, y, w, h]) => !taken.some((box) => Math.abs(box[0] - x) < box[2] + w && Math.abs(box[1] - y) < box[3] + h);
  pen.textAlign = "center";
  pen.textBaseline = "middle";
  return {
    reserve: (x, y, half) => taken.push([x, y, half, half]),
    write(text, spots, { size, weight = 400, colour, fill, border, always }) {
      pen.font = `${weight} ${size}px ${FONT}`;
      const w = pen.measureText(text).width / 2 + (fill ? size / 2.2 : 1), h = size / 2 + (fill ? size / 3.5 : 0);
      const boxes = spots(w, h).filter(([x, y]) => x > -w && x < view.width + w && y > -h && y < view.height + h)
        .map(([x, y]) => [Math.max(w + 1, Math.min(view.width - w - 1, x)), Math.max(h + 1, Math.min(view.height - h - 1, y)), w, h]);
      const box = boxes.find(free) ?? (always && boxes[0]);
      if (!box) return;
      taken.push(box);
      if (fill) {
        pen.beginPath();
        pen.roundRect(box[0] - w, box[1] - h, 2 * w, 2 * h, h);
        [pen.fillStyle, pen.strokeStyle, pen.lineWidth] = [fill, border ?? fill, 1];
        pen.fill();
        pen.stroke();
      }
      pen.fillStyle = colour;
      [pen.strokeStyle, pen.lineWidth] = ["#f8fafbdd", 3];
      if (!fill) pen.strokeText(text, box[0], box[1] + 0.5);
      pen.fillText(text, box[0], box[1] + 0.5);
    },
  };
}

function paintLabels(pen, view, grid, state, chosen) {
  const labels = labeller(pen, view), inView = [...view.x.keys()].filter(view.holds), roomy = inView.length <= 320;
  const marked = new Set([chosen, ...state.bad_buses, ...state.violations.flatMap(({ bus, branch }) => (branch == null ? [bus] : []))]);
  const reach = (bus) => view.radius + (marked.has(bus) ? 5 : 0);
  if (roomy) for (const bus of inView) labels.reserve(view.x[bus], view.y[bus], reach(bus));
  else labels.reserve(view.x[chosen], view.y[chosen], 9);
  labelViolations(labels, view, grid, state);
  grid.areas.forEach((area, index) => {
    if (grid.areas.length === 1 && state.areas[0].health === "complete") return;
    const { health } = state.areas[index];
    const text = shortened(areaTitle(area.name), 24) + (health === "complete" ? "" : ` · ${health}`);
    const look = { size: grid.areas.length > 16 ? 10 : 12.5, weight: 600, colour: "#fff", fill: TONES[HEALTH_LEVELS[health]] };
    area.anchors.forEach((anchor, piece) => {
      const [x, y] = view.at(...anchor);
      const spots = (w, h) => [[x, y], [x, y - h], [x, y + h], [x - w / 2, y], [x + w / 2, y]];
      labels.write(text, spots, { ...look, always: !piece });
    });
  });
  const pill = { size: 11, weight: 600, colour: INK, fill: "#fff", border: "#8793a0" };
  const along = (tie) => {
    const [x1, y1, x2, y2] = tieEnds(view, grid, tie);
    return [0.5, 0.42, 0.58, 0.33].map((share) => [x1 + share * (x2 - x1), y1 + share * (y2 - y1)]);
  };
  const flows = state.ties.p_mw, heaviest = (ties) => [...ties].sort((a, b) => Math.abs(flows[b]) - Math.abs(flows[a]));
  const power = (mw) => `${significant(Math.abs(mw), 2)} MW`;
  if (inView.length <= 50) {
    for (const tie of heaviest(flows.keys())) if (flows[tie]) labels.write(power(flows[tie]), () => along(tie), pill);
  } else {
    const name = (area) => shortened(grid.areas[area].name, 8);
    for (const { from, to, ties, p_mw } of [...state.exchanges].sort((a, b) => b.p_mw - a.p_mw).slice(0, 16)) {
      const spots = (w, h) => [0, -1, 1].flatMap((side) => heaviest(ties).slice(0, 5).flatMap(along).map(([x, y]) => [x, y + 1.5 * side * h]));
      if (p_mw) labels.write(`${name(from)}→${name(to)}: ${power(p_mw)}`, spots, pill);
    }
  }
  for (const bus of roomy ? inView : []) {
    const x = view.x[bus], y = view.y[bus], gap = reach(bus) + 1;
    const spots = (w, h) => [[x + gap + w, y], [x, y - gap - h], [x - gap - w, y], [x, y + gap + h]];
    labels.write(shortened(grid.buses.label[bus], 14), spots, { size: inView.length < 40 ? 13 : 10, colour: SOFT });
  }
}
