// The tables of all branches and all meters, which the reader sorts and searches.
"use strict";

const MOST_ROWS = 200;
const collator = new Intl.Collator("en", { numeric: true });

// Rows are numbered from 0. A column has a `name`, a `value` for each row to sort by, and maybe another `cell` to show.
// The search goes through the columns that are no `number`.
class DataTable {
  constructor(id, sortedBy) {
    Object.assign(this, { id, sortedBy, sign: -1 });
    byId(`${id}-search`).addEventListener("input", () => this.draw());
    byId(id).addEventListener("click", ({ target }) => {
      const column = this.content?.columns.find(({ name }) => name === target.closest("th")?.textContent);
      if (!column) return;
      [this.sortedBy, this.sign] = [column.name, column.name === this.sortedBy ? -this.sign : column.number ? -1 : 1];
      this.draw();
    });
  }

  // `first` is a row that stands at the top wherever it sorts.
  show(content) {
    this.content = content;
    this.draw();
  }

  // Each word must occur. A number must be whole, so that 6 finds neither bus 16 nor bus 60.
  found() {
    const { count, columns } = this.content, rows = Array.from({ length: count }, (_, row) => row);
    const patterns = byId(`${this.id}-search`).value.split(/\s+/).filter(Boolean)
      .map((word) => new RegExp(/^\d+$/.test(word) ? `(?<!\\d)${word}(?!\\d)` : word.replace(/[^\p{L}\d_]/gu, "\\$&"), "i"));
    const texts = columns.filter(({ number }) => !number);
    return !patterns.length ? rows : rows.filter((row) => {
      const text = texts.map(({ value }) => value(row)).join(" ");
      return patterns.every((pattern) => pattern.test(text));
    });
  }

  draw() {
    if (!this.content) return;
    const { count, columns, attributes, first, note } = this.content, by = columns.find(({ name }) => name === this.sortedBy);
    const rows = this.found(), keys = [], compare = by.number ? (a, b) => a - b : collator.compare;
    for (const row of rows) keys[row] = by.value(row);
    rows.sort((a, b) => (b === first) - (a === first) || (keys[a] == null) - (keys[b] == null) || this.sign * compare(keys[a], keys[b]) || a - b);
    const shown = rows.slice(0, MOST_ROWS), kind = ({ number }) => (number ? "number" : null);
    const order = this.sign < 0 ? "descending" : "ascending";
    update(byId(this.id), [
      element("thead", {}, element("tr", {}, ...columns.map((column) =>
        element("th", { class: kind(column), "aria-sort": column === by ? order : null }, element("button", {}, column.name))))),
      element("tbody", {}, ...shown.map((row) => element("tr", { ...attributes(row), "aria-current": row === first || null },
        ...columns.map((column) => element("td", { class: kind(column) }, (column.cell ?? column.value)(row)))))),
    ]);
    const share = rows.length < count ? `${fixed(rows.length)} of ${fixed(count)}` : fixed(count);
    byId(`${this.id}-note`).textContent = [share, shown.length < rows.length && `the first ${MOST_ROWS} shown`, note].filter(Boolean).join(", ");
  }
}

const size = (value) => (value == null ? null : Math.abs(value));

function branchRows(grid, { p_mw, q_mvar, i_ka, loading_percent, status }) {
  const { name, from, to } = grid.branches, { label, area } = grid.buses;
  const amount = (title, values, decimals) => ({ name: title, number: true, value: (row) => size(values[row]), cell: (row) => fixed(values[row], decimals) });
  const remark = (row) => [loading_percent[row] > 100 && "overloaded", status[row] !== "ok" && status[row], area[from[row]] !== area[to[row]] && "tie"]
    .filter(Boolean).join(", ");
  return {
    count: name.length,
    attributes: (row) => ({ "data-bus": from[row], "data-branch": row }),
    columns: [
      { name: "Branch", value: (row) => name[row] },
      { name: "From", value: (row) => label[from[row]] },
      { name: "To", value: (row) => label[to[row]] },
      amount("P (MW)", p_mw, 1),
      amount("Q (Mvar)", q_mvar, 1),
      ...(i_ka.some((value) => value != null) ? [amount("I (kA)", i_ka, 3)] : []),
      { name: "Loading", number: true, value: (row) => loading_percent[row],
        cell: (row) => (loading_percent[row] == null ? "–" : element("span", {}, percent(loading_percent[row]), gauge(loading_percent[row]))) },
      { name: "State", value: remark, cell: (row) => (loading_percent[row] > 100 ? stateWord("alarm", remark(row)) : remark(row)) },
    ],
  };
}

function meterRows(grid, { id, type, bus, branch, unit, status, value, estimate, score }, quantities) {
  const { from, to } = grid.branches, { label } = grid.buses;
  const towards = (row) => (branch[row] < 0 ? "" : ` towards ${label[from[branch[row]] + to[branch[row]] - bus[row]]}`);
  const amount = (title, values) => ({ name: title, number: true, value: (row) => values[row],
    cell: (row) => (values[row] == null ? "–" : `${significant(values[row], 4)} ${unit[row]}`) });
  const use = (row) => ({ ok: "used", bad: "left out" })[status[row]] ?? status[row];
  return {
    count: id.length,
    attributes: (row) => ({ "data-bus": bus[row], "data-branch": branch[row] < 0 ? null : branch[row] }),
    columns: [
      { name: "Meter", value: (row) => id[row] },
      { name: "Measures", value: (row) => `${quantities[type[row]] ?? type[row]} at ${label[bus[row]]}${towards(row)}` },
      amount("Reading", value),
      amount("Estimate", estimate),
      { name: "Residual (σ)", number: true, cell: (row) => fixed(score[row], 1),
        value: (row) => (status[row] === "bad" ? 1e9 + size(score[row]) : size(score[row])) },
      { name: "Use", value: use, cell: (row) => (status[row] === "bad" ? stateWord("alarm", use(row)) : use(row)) },
    ],
  };
}
