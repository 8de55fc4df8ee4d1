// The report: one frame, with what is known of its accuracy.
"use strict";

function showAccuracy(summary, truth) {
  const rows = [], gap = summary.max_gap_to_centralized, inline = summary.max_gap_to_inline;
  const live = summary.runtime === "live";
  if (inline != null) rows.push(["Largest gap to the same areas run inline", `${significant(inline, 2)} pu`]);
  else rows.push(["Largest gap to the centralized result", gap == null ? `not checked${live ? "" : ": use --verify"}` : `${significant(gap, 2)} pu`]);
  if (!truth) rows.push(["Error against the truth", "not known: use --truth"]);
  for (const [key, { name, unit }] of Object.entries(QUANTITIES)) {
    const { rms, largest, within_band } = truth?.[key] ?? {};
    if (rms == null) continue;
    rows.push([`${name} error, root mean square`, `${significant(rms, 2)} ${unit}`], [`${name} error, largest`, `${significant(largest, 2)} ${unit}`]);
    if (within_band != null) rows.push([`${name}s whose 95% band holds the truth`, `${fixed(100 * within_band, 1)}%`]);
  }
  showTable("accuracy", [["", (row) => row[0]], ["", (row) => row[1], true]], rows);
  byId("accuracy-card").hidden = false;
  byId("errors-card").hidden = !truth;
}

function showRun(summary) {
  const settings = Object.entries(summary.settings).filter(([, value]) => value != null).map(([key, value]) => `${key}=${value}`);
  update(byId("run"), [
    `Algorithm ${summary.algorithm}, runtime ${summary.runtime}. Frames: ${fixed(summary.frames)}, solved in ${duration(summary.solve_seconds)}. ` +
      `Iterations: ${summary.iterations}. Degrees of freedom: ${fixed(summary.degrees_of_freedom)}.`,
    ...(settings.length ? [`Settings: ${settings.join(", ")}`] : []),
    ...summary.warnings.map((warning) => `Warning: ${warning}`),
  ].map((text) => element("p", {}, text)));
  byId("run-card").hidden = false;
}

(() => {
  const { grid, state, summary, truth, history, timeline, moments } = JSON.parse(byId("data").textContent);
  const historyOf = (bus) => history && Object.fromEntries(Object.entries(history).map(([key, rows]) => [key, key === "time" ? rows : rows[bus]]));
  const page = new Page(grid, historyOf), gap = summary.max_gap_to_centralized;
  // The tables are most of a large grid's data, so they are read when one of them comes into sight.
  let tables;
  Object.defineProperty(page, "tables", { get: () => (tables ??= JSON.parse(byId("table-data").textContent)) });
  showFigures([
    ["Objective", significant(summary.objective), summary.chi_square_limit && `limit ${significant(summary.chi_square_limit)}`],
    grid.areas.length > 1 && ["Rounds", fixed(summary.rounds), `bound ${summary.round_bound}`],
    gap != null && ["Gap to centralized", significant(gap, 2), "pu"],
    truth?.vm_pu && ["Error against truth", significant(truth.vm_pu.rms, 2), "pu rms"],
  ]);
  showTable("nodes", [
    ["Area", (area) => area.name],
    ["Buses", (area) => fixed(area.buses), true],
    roundsColumn,
    ["Sent (kB/frame)", (area) => fixed(area.bytes_sent == null ? null : area.bytes_sent / summary.frames / 1000, 1), true],
  ], state.areas.map((area, index) => ({ ...area, buses: grid.areas[index].buses })));
  showAccuracy(summary, truth);
  showRun(summary);
  byId("areas-card").hidden = grid.areas.length < 2;
  if (!history) page.views.history = () => showBus(page);
  if (truth) {
    page.views.errors = () => {
      const { name, unit, std } = QUANTITIES[page.key], errors = truth[page.key]?.errors;
      if (errors) busChart("errors", grid, errors, state.buses[std], `${name} error (${unit})`, { areErrors: true });
      else noChart("errors", "No bus has both an estimate and a true value.");
    };
  }
  if (timeline) {
    byId("timeline-card").hidden = false;
    page.views.timeline = async () => {
      const chart = await showTimeline(timeline, page.state.time);
      chart.removeAllListeners("plotly_click");
      chart.on("plotly_click", ({ points: [{ pointIndex }] }) => {
        const gaps = history.time.map((time) => Math.abs(Date.parse(time) - Date.parse(timeline.time[pointIndex])));
        showFrame(gaps.indexOf(Math.min(...gaps)));
        byId("verdict").scrollIntoView({ block: "nearest", behavior: "smooth" });
      });
    };
    byId("to-last").onclick = () => showFrame(moments.length);
  }
  showFrame(moments.length);

  // One of the history's frames. Of an earlier one there are only the voltages, the map's flows and the violations.
  function showFrame(frame) {
    const earlier = moments[frame], column = (key) => history[key].map((values) => values[frame]);
    const buses = earlier && Object.fromEntries(Object.keys(state.buses).map((key) =>
      [key, key === "status" ? state.buses.status.map(() => "none in this frame") : column(key)]));
    const shown = earlier ? { ...state, ...earlier, buses } : state;
    const which = summary.frames > 1 && `${earlier ? "one" : "last"} of ${fixed(summary.frames)} frames`;
    byId("clock").textContent = [summary.algorithm, which, shown.time && timeText(shown.time)].filter(Boolean).join(" · ");
    byId("to-last").hidden = !earlier;
    page.tablesNote = earlier ? "in the last frame" : "";
    page.show(shown);
  }

  // With a single frame there is no history, so the chosen bus is shown beside its neighbours.
  function showBus({ chosen }) {
    const { from, to } = grid.branches, near = from.flatMap((bus, branch) => (bus === chosen ? [to[branch]] : to[branch] === chosen ? [bus] : []));
    if (!byId("near")) byId("history").append(element("div", { class: "scroll" }, element("table", { id: "near" })));
    showTable("near", [
      ["With its neighbours", (bus) => grid.buses.label[bus]],
      ...Object.keys(QUANTITIES).map((key) => [axisTitle(key), (bus) => busValue(state.buses, bus, key).replace(/ (pu|degrees)$|^no estimate: /, ""), true]),
    ], [...new Set([chosen, ...near])], (bus) => ({ "data-bus": bus }));
  }
})();
