// The verdict and the tables.
"use strict";

const MOST_TIES = 200;

const badge = () => element("span", { class: "badge", "aria-hidden": "true" });
const stateWord = (level, word) => element("span", { class: "state", "data-level": level }, badge(), word);

// A column is [heading, cell of a row, whether it is a number].
function showTable(id, columns, rows, attributes = () => ({})) {
  const cells = (tag, content) => columns.map((column) => element(tag, { class: column[2] ? "number" : null }, content(column)));
  update(byId(id), [
    element("thead", {}, element("tr", {}, ...cells("th", (column) => column[0]))),
    element("tbody", {}, ...rows.map((row) => element("tr", attributes(row), ...cells("td", (column) => column[1](row))))),
  ]);
}

function showVerdict({ level, title, detail }) {
  byId("verdict").dataset.level = level;
  update(document.querySelector("h1"), [new Text(title)]);
  update(byId("detail"), [new Text(detail)]);
}

function showFindings(findings) {
  update(byId("findings"), findings.map(({ level, text, bus }) =>
    element("li", { "data-level": level, "data-bus": bus }, badge(), element("span", {}, text))));
}

// A figure is [name, value, what to hold it against].
function showFigures(figures) {
  update(byId("figures"), figures.filter(Boolean).map(([name, value, against]) =>
    element("div", {}, element("dt", {}, name), element("dd", {}, value, element("small", {}, against ? ` ${against}` : "")))));
}

const roundsColumn = ["Rounds / bound", (area) => (area.rounds == null ? "–" : `${area.rounds} / ${fixed(area.round_bound)}`), true];

function showMeters(state) {
  const value = (key) => (meter) => `${significant(meter[key], 4)} ${meter.unit}`;
  showTable("meters", [
    ["Meter", (meter) => meter.id],
    ["Measures", (meter) => meter.measures],
    ["Reading", value("value"), true],
    ["Estimate", value("estimate"), true],
    ["Residual (σ)", (meter) => fixed(meter.score, 1), true],
    ["", (meter) => (meter.status === "bad" ? stateWord("alarm", "left out") : "used")],
  ], state.worst_meters, (meter) => ({ "data-bus": meter.bus }));
}

function showTies(grid, state) {
  const area = (index) => areaTitle(grid.areas[index].name), { p_mw, q_mvar } = state.ties;
  showTable("exchanges", [
    ["From", (row) => area(row.from)],
    ["To", (row) => area(row.to)],
    ["Lines", (row) => fixed(row.ties.length), true],
    ["P (MW)", (row) => fixed(row.p_mw, 1), true],
    ["Q (Mvar)", (row) => fixed(row.q_mvar, 1), true],
  ], state.exchanges);
  const end = (side) => (tie) => {
    const bus = grid.branches[side][grid.ties.branch[tie]];
    return `${grid.buses.label[bus]} (${area(grid.buses.area[bus])})`;
  };
  const ties = [...p_mw.keys()], open = new Set(state.open_branches), many = ties.length > MOST_TIES;
  if (many) ties.sort((a, b) => Math.abs(p_mw[b]) - Math.abs(p_mw[a]));
  const flow = (values) => (tie) => (open.has(grid.ties.branch[tie]) ? "open" : fixed(values[tie], 1));
  showTable("ties", [
    [many ? `Branch (the ${MOST_TIES} heaviest of ${fixed(ties.length)})` : "Branch", (tie) => grid.ties.name[tie]],
    ["From bus", end("from")],
    ["To bus", end("to")],
    ["P (MW)", flow(p_mw), true],
    ["Q (Mvar)", flow(q_mvar), true],
  ], ties.slice(0, MOST_TIES), (tie) => ({ "data-bus": grid.branches.from[grid.ties.branch[tie]] }));
}
