// The message tree, left to right along its longest path. Each group of areas that can talk gets its own rows.
"use strict";

function treePlaces(areas) {
  const index = new Map(areas.map((area, position) => [area.name, position]));
  // An edge counts when both ends name it: for a moment after a fault, areas may hold different trees.
  const neighbours = areas.map((area) => area.tree_neighbours.map((name) => index.get(name))
    .filter((other) => areas[other]?.tree_neighbours.includes(area.name)));
  const walk = (start) => {
    const parents = new Map([[start, null]]);
    for (const area of parents.keys()) for (const other of neighbours[area]) if (!parents.has(other)) parents.set(other, area);
    return parents;
  };
  const places = [], edges = [];
  let rows = 0;
  areas.forEach((_, first) => {
    if (places[first] || !neighbours[first].length) return;
    const far = (start) => [...walk(start).keys()].at(-1);
    const root = Math.min(far(first), far(far(first))), parents = walk(root), heights = new Map();
    for (const [area, parent] of [...parents].reverse()) {
      heights.set(parent, Math.max(heights.get(parent) ?? 0, (heights.get(area) ?? 0) + 1));
    }
    const place = (area, column) => {
      places[area] = [column, rows];
      const children = neighbours[area].filter((other) => parents.get(other) === area)
        .sort((a, b) => (heights.get(b) ?? 0) - (heights.get(a) ?? 0));
      for (const child of children) {
        edges.push([area, child]);
        place(child, column + 1);
      }
      if (!children.length) rows += 1;
    };
    place(root, 0);
  });
  const columns = Math.max(Math.min(areas.length, 6) * !edges.length, ...places.flatMap(([column]) => column + 1));
  const alone = [...areas.keys()].filter((area) => !places[area]);
  alone.forEach((area, turn) => (places[area] = [turn % columns, rows + Math.floor(turn / columns)]));
  return { places, edges, columns, rows: rows + Math.ceil(alone.length / columns) };
}

function showTree(areas) {
  const svg = byId("tree"), { places, edges, columns, rows } = treePlaces(areas);
  const step = Math.max(44, svg.clientWidth / columns), width = Math.min(step - 14, 18 + 7.5 * Math.max(2, ...areas.map((area) => area.name.length)));
  const at = (area) => [(places[area][0] + 0.5) * step, places[area][1] * 30 + 15];
  svg.setAttribute("viewBox", `0 0 ${step * columns} ${30 * rows}`);
  svg.style.height = `${Math.min(30 * rows, 260)}px`;
  update(svg, [
    ...edges.map(([one, other]) => {
      const [x1, y1] = at(one), [x2, y2] = at(other);
      return shape("line", { x1, y1, x2, y2 });
    }),
    ...areas.map(({ name, health }, area) => {
      const [x, y] = at(area);
      return shape("g", { "data-level": HEALTH_LEVELS[health] },
        shape("title", {}, `${areaTitle(name)}: ${health}`),
        shape("rect", { x: x - width / 2, y: y - 11, width, height: 22, rx: 11 }),
        shape("text", { x, y }, shortened(name, Math.max(2, Math.round((width - 12) / 7.5)))));
    }),
  ]);
}
