// The map's view: fitting, zooming, panning and pointing.
"use strict";

class GridMap {
  constructor(grid, choose) {
    this.grid = grid;
    this.box = Object.assign(byId("map"), { gridMap: this });
    this.voltageScale = voltageScale(grid.buses);
    const points = grid.areas.flatMap((area) => area.outlines.flat());
    const range = (values) => values.reduce(([low, high], value) => [Math.min(low, value), Math.max(high, value)], [Infinity, -Infinity]);
    this.bounds = [grid.buses.x, grid.buses.y].map((values, axis) => range([...values, ...points.map((point) => point[axis])]));
    this.fit();
    new ResizeObserver(() => this.moved()).observe(this.box);
    this.listen(choose);
  }

  fit() {
    this.zoom = 1;
    this.centre = this.bounds.map(([low, high]) => (low + high) / 2);
    this.moved();
  }

  moved() {
    this.view = null;
    this.pending ||= requestAnimationFrame(() => {
      this.pending = 0;
      if (this.shown && !this.view) this.paint();
    });
  }

  measure() {
    const { clientWidth: width, clientHeight: height } = this.box, { buses, geographic } = this.grid;
    const fits = this.bounds.map(([low, high], axis) => Math.max(1, [width, height][axis] - 28) / (high - low || 1));
    // An automatic layout may stretch a little to fill the card; geography may not.
    const scale = fits.map((fit) => this.zoom * Math.min(fit, Math.min(...fits) * (geographic ? 1 : 1.45)));
    const at = (x, y) => [width / 2 + (x - this.centre[0]) * scale[0], height / 2 - (y - this.centre[1]) * scale[1]];
    const x = buses.x.map((value) => at(value, 0)[0]), y = buses.y.map((value) => at(0, value)[1]);
    const radius = Math.min(10, 0.9 + 0.078 * this.zoom * Math.sqrt((width * height) / x.length));
    const holds = (bus) => x[bus] > -radius && x[bus] < width + radius && y[bus] > -radius && y[bus] < height + radius;
    return { width, height, scale, at, x, y, radius, holds };
  }

  pen(layer) {
    const canvas = this.box.children[layer], ratio = window.devicePixelRatio;
    [canvas.width, canvas.height] = [this.view.width * ratio, this.view.height * ratio];
    const pen = canvas.getContext("2d", { willReadFrequently: true }); // which keeps it off the GPU
    pen.scale(ratio, ratio);
    pen.lineJoin = "round";
    return pen;
  }

  show(shown) {
    const { state, key } = (this.shown = shown);
    this.scale = key === "vm_pu" ? this.voltageScale : angleScale(state.buses[key], this.scale);
    this.legend();
    this.paint();
  }

  paint() {
    const { state, key, byLoading, chosen, chosenBranch } = this.shown, grid = this.grid;
    const ground = JSON.stringify([state.areas.map((area) => area.health), state.open_branches]);
    const fresh = !this.view || ground !== this.ground;
    this.view ??= this.measure();
    this.ground = ground;
    if (fresh) paintGround(this.pen(0), this.view, grid, state);
    const pen = this.pen(1);
    if (byLoading) paintLoading(pen, this.view, grid, state);
    paintTies(pen, this.view, grid, state, byLoading);
    paintBranchMarks(pen, this.view, grid, state, chosenBranch);
    paintBuses(pen, this.view, state.buses[key], !byLoading && this.scale);
    paintBusMarks(pen, this.view, grid, state, chosen);
    paintLabels(pen, this.view, grid, state, chosen);
  }

  legend() {
    const { state, key, byLoading } = this.shown, [low, high] = this.scale.ends;
    const entry = (sign, text, colour) => element("span", {}, element("b", { style: colour && `color:${colour}` }, sign), ` ${text}`);
    const ramp = element("span", { class: "ramp", style: `background:linear-gradient(90deg,${RAMP})` });
    update(byId("legend"), [
      !byLoading && element("span", {}, low, ramp, high),
      ...LOADINGS.filter(({ upTo }) => byLoading || (upTo > 100 && state.violations.some(({ branch }) => branch != null)))
        .map(({ text, colour }) => entry("━", text, colour)),
      state.violations.some(({ branch }) => branch == null) && entry("◯", "voltage beyond its limit", LOADINGS.at(-1).colour),
      placedFindings(state).some(({ branch }) => branch == null) && entry("◇", "finding", TONES.warning),
      this.grid.ties.branch.length > 0 && entry("→", "tie-line flow"),
      state.buses[key].includes(null) && entry("✕", "no estimate"),
      state.bad_buses.length > 0 && entry("△", "bad meter", TONES.alarm),
      state.open_branches.length > 0 && entry("┄", "open branch"),
      !this.grid.geographic && element("span", { style: "margin-left:auto" }, "Schematic, not geographic"),
    ].filter(Boolean));
  }

  zoomBy(factor, x, y) {
    const { width, height, scale } = this.view ?? this.measure(), zoom = Math.max(1, Math.min(200, this.zoom * factor));
    if (zoom === 1) return this.fit();
    const kept = 1 - this.zoom / zoom;
    this.centre[0] += (((x ?? width / 2) - width / 2) / scale[0]) * kept;
    this.centre[1] -= (((y ?? height / 2) - height / 2) / scale[1]) * kept;
    this.zoom = zoom;
    this.moved();
  }

  reveal(bus) {
    const { x, y } = this.grid.buses;
    this.zoom = Math.max(this.zoom, x.length > 320 ? Math.sqrt(x.length / 40) : 1);
    if (this.zoom > 1) this.centre = [x[bus], y[bus]];
    this.moved();
  }

  busAt(event) {
    const view = this.view ?? this.measure();
    let best = null, least = view.radius + 3;
    view.x.forEach((x, bus) => {
      const distance = Math.hypot(x - event.offsetX, view.y[bus] - event.offsetY);
      if (distance < least) [best, least] = [bus, distance];
    });
    return best;
  }

  // Those that pass under the pointer, with the most loaded first.
  branchesAt({ offsetX, offsetY }) {
    const { x, y } = this.view ?? this.measure(), { from, to } = this.grid.branches, loading = this.shown.state.loading_percent;
    return [...from.keys()].filter((branch) => {
      const dx = x[to[branch]] - x[from[branch]], dy = y[to[branch]] - y[from[branch]];
      const px = offsetX - x[from[branch]], py = offsetY - y[from[branch]];
      const share = Math.max(0, Math.min(1, (px * dx + py * dy) / (dx * dx + dy * dy || 1)));
      return Math.hypot(px - share * dx, py - share * dy) < 5;
    }).sort((a, b) => loading[b] - loading[a]);
  }

  linesAt(event) {
    const bus = this.busAt(event), { state } = this.shown, { buses, branches, areas } = this.grid;
    if (bus != null) {
      const values = Object.keys(QUANTITIES).map((key) => busValue(state.buses, bus, key));
      return [`Bus ${buses.label[bus]} · ${areaTitle(areas[buses.area[bus]].name)}`, ...new Set(values)];
    }
    return this.branchesAt(event).slice(0, 4).map((branch) => {
      const loading = state.loading_percent[branch];
      const how = state.open_branches.includes(branch) ? ": open" : loading == null ? "" : `: ${percent(loading)} of its rating`;
      return `Branch ${branches.name[branch]} (${branchEnds(this.grid, branch)})${how}`;
    });
  }

  point(event) {
    const lines = this.shown ? this.linesAt(event) : [], tip = byId("tip");
    tip.hidden = !lines.length;
    this.box.style.cursor = lines.length ? "pointer" : "";
    tip.textContent = lines.join("\n");
    tip.style.left = `${Math.min(event.offsetX + 14, this.box.clientWidth - tip.offsetWidth)}px`;
    tip.style.top = `${Math.min(event.offsetY + 14, this.box.clientHeight - tip.offsetHeight)}px`;
  }

  listen(choose) {
    const on = (name, handle) => this.box.addEventListener(name, handle, { passive: false });
    let dragged = 0;
    on("pointerdown", () => (dragged = 0));
    on("pointerleave", () => (byId("tip").hidden = true));
    on("pointermove", (event) => {
      if (!event.buttons) return this.point(event);
      const { scale } = this.view ?? this.measure();
      dragged += Math.hypot(event.movementX, event.movementY);
      this.centre = [this.centre[0] - event.movementX / scale[0], this.centre[1] + event.movementY / scale[1]];
      this.moved();
    });
    on("click", (event) => {
      if (dragged >= 5 || !this.shown) return;
      const bus = this.busAt(event), [branch] = bus == null ? this.branchesAt(event) : [];
      if (bus != null || branch != null) choose(bus ?? this.grid.branches.from[branch], branch);
    });
    on("dblclick", (event) => this.zoomBy(2, event.offsetX, event.offsetY));
    on("wheel", (event) => {
      // The plain wheel scrolls the page until the reader has zoomed in.
      if (this.zoom === 1 && !event.ctrlKey && !event.metaKey) return;
      event.preventDefault();
      this.zoomBy(event.deltaY < 0 ? 1.25 : 0.8, event.offsetX, event.offsetY);
    });
    byId("zoom-in").onclick = () => this.zoomBy(2);
    byId("zoom-out").onclick = () => this.zoomBy(0.5);
    byId("zoom-fit").onclick = () => this.fit();
  }
}
