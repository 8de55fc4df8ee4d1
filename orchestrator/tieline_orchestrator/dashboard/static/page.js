// What both pages do with a frame: the reader's choices, and drawing each view when it is needed.
"use strict";

// When a stage was first drawn, for the browser's profiler and our benchmark.
const markOnce = (name) => performance.getEntriesByName(name).length || performance.mark(name);

class Page {
  // `historyOf(bus)` gives a bus's series. `tables` has every branch and meter, once they are known.
  constructor(grid, historyOf) {
    const branches = new DataTable("branches", "Loading"), meters = new DataTable("meters", "Residual (σ)");
    Object.assign(this, { grid, historyOf, tables: null, tablesNote: "", chosen: null, key: null, drawingMs: 0, outdated: new Set(), visible: new Set() });
    this.map = new GridMap(grid, (bus, branch) => this.choose(bus, branch));
    this.views = {
      branches: () => this.tables && branches.show({ ...branchRows(grid, this.tables.branches), first: this.chosenBranch, note: this.tablesNote }),
      meters: () => this.tables && meters.show({ ...meterRows(grid, this.tables.meters, this.tables.quantities), note: this.tablesNote }),
      tree: () => showTree(this.state.areas),
      history: () => showHistory(this.historyOf(this.chosen), this.key, this.limitsOf(this.chosen)),
      residuals: () => showResiduals(this.state.residuals),
      profile: () => {
        const { buses } = this.state, limits = this.key === "vm_pu" ? [grid.buses.vm_min_pu, grid.buses.vm_max_pu] : [];
        busChart("profile", grid, buses[this.key], buses[QUANTITIES[this.key].std], axisTitle(this.key), { limits });
      },
    };
    byId("tree-card").hidden = grid.areas.length < 2;
    byId("exchanges-card").hidden = !grid.ties.branch.length;
    this.listen();
    this.showTab(location.hash === "#estimator" ? "estimator" : "grid");
  }

  limitsOf(bus) {
    return this.key === "vm_pu" ? [this.grid.buses.vm_min_pu[bus], this.grid.buses.vm_max_pu[bus]].filter(Boolean) : [];
  }

  showTab(name) {
    document.body.dataset.shown = name;
    for (const button of document.querySelectorAll("[data-show]")) button.setAttribute("aria-pressed", button.dataset.show === name);
    if (this.state) this.redraw(Object.keys(this.views));
  }

  show(state) {
    this.state = state;
    const { vm_pu, va_deg } = state.buses, buses = known(va_deg);
    if (buses.length) {
      // Start with the lowest voltage, or with the angles if the model has no magnitudes.
      this.chosen ??= highest(vm_pu, -1);
      this.key ??= buses.length > 1 && buses.every((bus) => vm_pu[bus] === vm_pu[buses[0]]) ? "va_deg" : "vm_pu";
      this.byLoading ??= state.violations.some(({ branch }) => branch != null);
      document.querySelector("[data-quantity=loading]").disabled = !known(state.loading_percent).length;
    }
    showVerdict(state.verdict);
    showFindings(state.findings);
    showExtremes(this.grid, state);
    showLimits(this.grid, state);
    showAreas(this.grid, state);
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
    for (const button of document.querySelectorAll("[data-quantity]")) {
      button.setAttribute("aria-pressed", button.dataset.quantity === (this.byLoading ? "loading" : key));
    }
    byId("profile-name").textContent = `${QUANTITIES[key].name} profile`;
    const banded = this.state.buses[QUANTITIES[key].std].some((std) => std != null);
    byId("profile-note").textContent = banded ? "by area, with 95% error bars and, below, their size" : "by area";
    byId("bus-name").textContent = `Bus ${this.grid.buses.label[bus]}`;
    byId("bus-value").textContent = busValue(this.state.buses, bus, key);
    this.map.show({ state: this.state, key, byLoading: this.byLoading, chosen: bus, chosenBranch: this.chosenBranch });
    for (const view of views) this.outdated.add(view);
    this.catchUp();
  }

  // One view per turn, so that the page answers in between. A live page skips what is out of sight.
  catchUp() {
    this.timer ||= setTimeout(() => {
      this.timer = 0;
      const live = document.body.classList.contains("live");
      const inSight = (id) => (live ? this.visible.has(id) : byId(id).closest("main").dataset.tab === document.body.dataset.shown);
      const due = (id) => inSight(id) && (!byId(id).classList.contains("chart") || (window.Plotly && this.key));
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

  choose(bus, branch) {
    [this.chosen, this.chosenBranch] = [bus, branch];
    this.redraw(["history", "branches"]);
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
      const { bus, branch } = target.closest("[data-bus]")?.dataset ?? {}, { quantity, show } = target.dataset;
      if (bus) this.goTo(Number(bus), branch && Number(branch));
      if (show) this.showTab(show);
      if (!quantity) return;
      this.byLoading = quantity === "loading";
      if (!this.byLoading) this.key = quantity;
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

  goTo(bus, branch) {
    if (document.body.dataset.shown !== "grid") this.showTab("grid");
    this.map.reveal(bus);
    this.choose(bus, branch);
    byId("map-card").scrollIntoView({ block: "nearest" });
  }
}
