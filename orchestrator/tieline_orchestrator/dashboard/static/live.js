// The dashboard: ask for the state, draw it, rest, and ask again. Without an answer, the page turns stale.
"use strict";

const STALE_MS = 3000, LEAST_PAUSE_MS = 250, TABLES_MS = 1000, TIMEOUT_MS = 10000;

async function get(path) {
  const response = await fetch(path, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  if (!response.ok) throw new Error(`${path}: ${response.status}`);
  return response.json();
}

function showLive({ areas, time }) {
  const given = (key) => areas.map((area) => area[key]).filter((value) => value != null);
  const most = (key) => (given(key).length ? Math.max(...given(key)) : null);
  const sum = (key) => (given(key).length ? given(key).reduce((total, value) => total + value) : null);
  const expected = sum("degrees_of_freedom"), skips = sum("skipped") > 0;
  byId("clock").textContent = time ? `Live · ${timeText(time)}` : "No live data";
  const isReporting = ({ health }) => health === "complete" || health === "degraded";
  showFigures([
    ["Areas reporting", fixed(areas.filter(isReporting).length), `of ${areas.length}`],
    areas.length > 1 && ["Rounds", fixed(most("rounds")), time && `bound ${most("round_bound")}`],
    ["Latency", significant(most("latency_ms"), 2), time && "ms"],
    ["Objective", significant(sum("objective")), expected > 0 && `on ${fixed(expected)} degrees of freedom`],
  ]);
  showTable("nodes", [
    ["Area", (area) => area.name],
    ["Health", (area) => stateWord(HEALTH_LEVELS[area.health], area.health)],
    roundsColumn,
    ["Latency (ms)", (area) => fixed(area.latency_ms, 1), true],
    ["Objective", (area) => fixed(area.objective, 1), true],
    ...(skips ? [["Frames skipped", (area) => fixed(area.skipped), true]] : []),
  ], areas);
}

(async () => {
  let page, history = {}, heardAt = performance.now(), tablesAt = -Infinity, pause = LEAST_PAUSE_MS;

  async function loadHistory() {
    const bus = page.chosen;
    if (bus != null) history = { bus, series: await get(`api/history?bus=${encodeURIComponent(page.grid.buses.label[bus])}`) };
  }

  // They are large, and hard to read while their rows change places.
  async function loadTables() {
    const inSight = page.visible.has("branches") || page.visible.has("meters");
    if (!inSight || performance.now() - tablesAt < TABLES_MS) return;
    page.tables = await get("api/tables");
    tablesAt = performance.now();
  }

  async function refresh() {
    page ??= new Page(await get("api/grid"), (bus) => (bus === history.bus ? history.series : null));
    const [state] = await Promise.all([get("api/state"), loadHistory(), loadTables()]);
    if (state.grid_id !== page.grid.grid_id) return location.reload();
    heardAt = performance.now();
    document.body.classList.remove("stale");
    showLive(state);
    page.show(state);
  }

  function checkAge() {
    const age = performance.now() - heardAt;
    if (age < STALE_MS + pause) return;
    document.body.classList.add("stale");
    byId("clock").textContent = "Not live";
    const shown = page?.state ? `What you see is ${duration(age / 1000)} old. ` : "";
    showVerdict({ level: "alarm", title: "No connection to tieline watch", detail: `${shown}This page reconnects by itself.` });
  }
  setInterval(checkAge, 500);
  document.addEventListener("visibilitychange", checkAge);

  for (;;) {
    const began = performance.now();
    try {
      if (!document.hidden) await refresh();
      // A large grid or a slow machine gets fewer frames, and keeps time to answer the reader.
      pause = Math.min(2000, Math.max(LEAST_PAUSE_MS, 3 * (performance.now() - began + (page?.drawingMs ?? 0))));
      if (page) page.drawingMs = 0;
    } catch (error) {
      pause = 1000;
      if (error.name !== "TimeoutError" && !/fetch|load failed/i.test(error.message)) console.error(error);
    }
    await new Promise((resume) => setTimeout(resume, pause));
  }
})();
