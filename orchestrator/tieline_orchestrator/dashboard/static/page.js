// What both pages do with a frame: the reader's choices, and drawing each view when it is needed.
"use strict";

// When a stage was first drawn, for the browser's profiler and our benchmark.
const markOnce = (name) => performance.getEntriesByName(name).length || performance.mark(name);

class Page {
  // `historyOf(bus)` gives a bus's series.
  constructor(grid, historyOf) {
    Object.assign(this, { grid, historyOf, chosen: null, key: null, drawingMs: 0, outdated: new Set(), visible: new Set() });
    this.map = new GridMap(grid, (bus) => this.choose(bus));
    this.views = {
      meters: () => showMeters(this.state),
      ties: () => showTies(grid, this.state),
      history: () => showHistory(this.historyOf(this.chosen), this.key),
      residuals: () => showResiduals(this.state.residuals),
      profile: () => {
        const { buses } = this.state;
        busChart("profile", grid, buses[this.key], buses[QUANTITIES[this.key].std], axisTitle(this.key));
      },
    };
    byId("tree-card").hidden = grid.areas.length < 2;
    byId("exchanges-card").hidden = byId("ties-card").hidden = !grid.ties.branch.length;
    this.listen();
  }

  show(state) {
    this.state = state;
    const { vm_pu, va_deg } = state.buses, known = [...va_deg.keys()].filter((bus) => va_deg[bus] != null);
    if (known.length) {
      // Start with the lowest voltage, or with the angles if the model has no magnitudes.
      this.chosen ??= known.reduce((lowest, bus) => (vm_pu[bus] < vm_pu[lowest] ? bus : lowest));
      this.key ??= known.length > 1 && known.every((bus) => vm_pu[bus] === vm_pu[known[0]]) ? "va_deg" : "vm_pu";
    }
    showVerdict(state.verdict);
    showFindings(state.findings);
    showTree(state.areas);
    this.redraw(Object.keys(this.views));
    markOnce("map");
    this.plotly ??= requestAnimationFrame(() => setTimeout(() => this.loadPlotly()));
  }

  // Plotly is large, so it is read only once the verdict and the map are on the screen.
  loadPlotly() {
    const source = byId("plotly"), script = element("script", { src: source.dataset.src }, source.textContent);
    script.onload = () => this.catchUp();
    script.onerror = () => (this.plotly = null);
    document.body.append(script);
    this.catchUp();
  }

  redraw(views) {
    const key = this.key ?? "vm_pu", bus = this.chosen ?? 0;
    for (const button of document.querySelectorAll("[data-quantity]")) button.setAttribute("aria-pressed", button.dataset.quantity === key);
    byId("profile-name").textContent = `${QUANTITIES[key].name} profile`;
    const banded = this.state.buses[QUANTITIES[key].std].some((std) => std != null);
    byId("profile-note").textContent = banded ? "by area, with 95% error bars and, below, their size" : "by area";
    byId("bus-name").textContent = `Bus ${this.grid.buses.label[bus]}`;
    byId("bus-value").textContent = busValue(this.state.buses, bus, key);
    this.map.show(this.state, key, bus);
    for (const view of views) this.outdated.add(view);
    this.catchUp();
  }

  // One view per turn, so that the page answers in between. A live page skips charts that are out of sight.
  catchUp() {
    this.timer ||= setTimeout(() => {
      this.timer = 0;
      const live = document.body.classList.contains("live");
      const due = (id) => !byId(id).classList.contains("chart") || (window.Plotly && this.key && (!live || this.visible.has(id)));
      const view = [...this.outdated].find(due);
      if (!view && window.Plotly) {
        document.body.dataset.drawn = true;
        markOnce("charts");
      }
      if (!view) return;
      this.outdated.delete(view);
      this.catchUp();
      const began = performance.now();
      this.views[view]();
      this.drawingMs += performance.now() - began;
    });
  }

  choose(bus) {
    this.chosen = bus;
    this.redraw(["history"]);
  }

  listen() {
    const all = () => this.state && this.redraw(Object.keys(this.views));
    const sight = new IntersectionObserver((entries) => {
      for (const { target, isIntersecting } of entries) this.visible[isIntersecting ? "add" : "delete"](target.dataset.view);
      this.catchUp();
    }, { rootMargin: "-40px 0px" });
    for (const view of Object.keys(this.views)) sight.observe(filled(byId(view).closest(".card"), { "data-view": view }, []));
    new ResizeObserver(() => this.state && this.redraw(["history"])).observe(byId("history"));
    window.addEventListener("resize", all);
    document.addEventListener("click", ({ target }) => {
      const bus = target.closest("[data-bus]")?.dataset.bus;
      if (bus) this.goTo(Number(bus));
      if (!target.dataset.quantity) return;
      this.key = target.dataset.quantity;
      all();
    });
    byId("find").addEventListener("change", ({ target }) => {
      const wanted = target.value.trim(), labels = this.grid.buses.label;
      let bus = labels.indexOf(wanted);
      if (bus < 0) bus = labels.findIndex((label) => label.toLowerCase().startsWith(wanted.toLowerCase()));
      target.setAttribute("aria-invalid", bus < 0);
      if (wanted && bus >= 0) this.goTo(bus);
    });
  }

  goTo(bus) {
    this.map.reveal(bus);
    this.choose(bus);
    byId("map-card").scrollIntoView({ block: "nearest" });
  }
}
