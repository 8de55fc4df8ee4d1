// The verdict and the small tables.
"use strict";

const MOST_VIOLATIONS = 200, MOST_NEAREST = 6;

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
  update(byId("findings"), findings.map(({ level, text, bus, branch }) =>
    element("li", { "data-level": level, "data-bus": bus, "data-branch": branch }, badge(), element("span", {}, text))));
}

// A figure is [name, value, what to hold it against].
function showFigures(figures, id = "figures") {
  update(byId(id), figures.filter(Boolean).map(([name, value, against]) =>
    element("div", {}, element("dt", {}, name), element("dd", {}, value, element("small", {}, against ? ` ${against}` : "")))));
}

const roundsColumn = ["Rounds / bound", (area) => (area.rounds == null ? "–" : `${area.rounds} / ${fixed(area.round_bound)}`), true];

const known = (values) => [...values.keys()].filter((place) => values[place] != null);
const highest = (values, sign = 1) => known(values).reduce((best, at) => (best == null || sign * values[at] > sign * values[best] ? at : best), null);
const gauge = (value) => element("span", { class: "gauge",
  style: `background:linear-gradient(90deg,${loadingClass(value).colour} ${Math.min(100, Math.round(value))}%,#e6eaee 0)` });

function showExtremes(grid, { buses: { vm_pu }, loading_percent }) {
  const branch = highest(loading_percent), [low, high] = [highest(vm_pu, -1), highest(vm_pu)];
  const voltage = (name, bus) => vm_pu[low] !== vm_pu[high] && [name, fixed(vm_pu[bus], 3), `pu, bus ${shortened(grid.buses.label[bus], 14)}`];
  showFigures([
    branch != null && ["Highest loading", percent(loading_percent[branch]), `branch ${shortened(grid.branches.name[branch], 14)}`],
    voltage("Lowest voltage", low),
    voltage("Highest voltage", high),
  ], "extremes");
}

// The violations; or if there are none, the branches that are nearest to one.
function showLimits(grid, state) {
  const all = [...state.violations, ...(state.passed_violations ?? [])], loading = state.loading_percent;
  const place = ({ bus, branch }) => ({ "data-bus": bus, "data-branch": branch }), note = (text) => element("small", {}, text);
  const branchName = (branch) => element("span", {}, `Branch ${grid.branches.name[branch]}`, note(branchEnds(grid, branch)));
  if (!all.length) {
    const nearest = known(loading).sort((a, b) => loading[b] - loading[a]).slice(0, MOST_NEAREST);
    const bounded = [...grid.buses.vm_min_pu, ...grid.buses.vm_max_pu].some(Boolean), estimated = state.buses.va_deg.some((one) => one != null);
    byId("limits-name").textContent = !estimated ? "No estimate" : nearest.length || bounded ? "No violations" : "No limits to check";
    byId("limits-note").textContent = nearest.length ? "the most loaded branches" : estimated ? "no ratings: give some with --read limits=FILE" : "";
    return showTable("violations", [["", branchName], ["", (branch) => element("span", {}, percent(loading[branch]), gauge(loading[branch])), true]],
      nearest, (branch) => place({ bus: grid.branches.from[branch], branch }));
  }
  byId("limits-name").textContent = "Violations";
  byId("limits-note").textContent = all.length > MOST_VIOLATIONS ? `the first ${MOST_VIOLATIONS} of ${fixed(all.length)}` : `${all.length}, worst first, with 95% error bars`;
  const word = ({ kind, value, limit }) => ({ overload: percent((100 * value) / limit), undervoltage: "low", overvoltage: "high" })[kind];
  const level = (one) => (one.age_s != null ? "note" : one.within_error_bar ? "warning" : "alarm");
  const amount = (value, unit) => (unit === "pu" ? fixed(value, 3) : significant(value));
  const remark = (one) => (one.age_s != null ? `passed ${one.age_s} s ago` : one.within_error_bar ? "within the error bar" : "");
  showTable("violations", [
    ["", (one) => stateWord(level(one), word(one))],
    ["Where", (one) => (one.branch == null ? `Bus ${one.element}` : branchName(one.branch))],
    ["Estimate", (one) => element("span", {}, `${amount(one.value, one.unit)}${one.std == null ? "" : ` ± ${one.unit === "pu" ? significant(BAND * one.std, 1) : significant(BAND * one.std, 2)}`}`, note(remark(one))), true],
    ["Limit", (one) => `${amount(one.limit, one.unit)} ${one.unit}`, true],
  ], all.slice(0, MOST_VIOLATIONS), place);
}

function showAreas(grid, state) {
  const area = (index) => areaTitle(grid.areas[index].name);
  showTable("areas", [
    ["Area", ({ name }) => name],
    ["Health", ({ health }) => stateWord(HEALTH_LEVELS[health], health)],
    ["Buses", ({ index }) => fixed(grid.areas[index].buses), true],
    ["Violations", ({ index }) => fixed(state.violations.filter(({ bus }) => grid.buses.area[bus] === index).length), true],
  ], state.areas.map((one, index) => ({ ...one, index })), ({ name, health }) => ({ "data-area": name, "data-health": health }));
  showTable("exchanges", [
    ["From", (row) => area(row.from)],
    ["To", (row) => area(row.to)],
    ["Lines", (row) => fixed(row.ties.length), true],
    ["P (MW)", (row) => fixed(row.p_mw, 1), true],
    ["Q (Mvar)", (row) => fixed(row.q_mvar, 1), true],
  ], state.exchanges);
}
