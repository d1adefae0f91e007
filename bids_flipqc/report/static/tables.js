// The group page's tables, and the links from its distribution plots to the runs.

// For each column type, a function from a value and its row to a <td>. The macro `table` in
// group.html renders the same cells for readers without JavaScript.
const CELL_RENDERERS = {
  text: (value) => element("td", {}, value ?? ""),
  advice: (value) => element("td", {}, ...withCode(value)),
  code: (value) => element("td", {}, element("code", {}, value)),
  number: (value) => element("td", { className: "number" }, formatNumber(value)),
  badge: (value) =>
    element("td", {}, element("span", { className: `badge ${value.toLowerCase()}` }, value)),
  review: (_, row) => element("td", {}, flagOf(row).code ? flagControls(flagOf(row)) : "cannot be accepted"),
  flagged_image: (path, row) => CELL_RENDERERS.image(path, row, flagOf(row).code),
  image(path, _, code) {
    const hasPage = path && participantsWithPage.has(participantOf(path));
    const content = hasPage
      ? element("a", { href: flagUrl(path, code), title: path }, fileName(path))
      : path;
    return element("td", { className: "image-cell" }, content ?? "");
  },
  // A flag's key figure. The value is the part of its path that follows the image's entities.
  key_figure(pathEnding, row) {
    const { image, code } = flagOf(row);
    if (!pathEnding) return element("td", { className: "key_figure" });
    // A derivative's outputs lie in another folder than it does, so their paths are whole.
    const entityPrefix = pathEnding.includes("/") ? "" : image.replace(/[^_/]*$/, "");
    const figure = element("img", { loading: "lazy", alt: "The key figure of this flag" });
    figure.addEventListener("error", () => figure.parentElement.remove());
    figure.src = encodePath(entityPrefix + pathEnding);
    return element("td", { className: "key_figure" }, element("a", { href: flagUrl(image, code) }, figure));
  },
  // The participants who lack coverage of a region. Each line of the value is "<coverage> <run>".
  participants(lines, [, total]) {
    const listed = [...(lines ?? "").matchAll(/^(\S+) (.+)$/gm)].map(([, coverage, run]) => {
      const link = element("a", { href: imageUrl(run), title: run }, participantOf(run));
      return element("span", { className: "participant" }, link, ` (${coverage})`);
    });
    const withCommas = listed.flatMap((participant) => [", ", participant]).slice(1);
    const remainder = total > listed.length ? ` and ${total - listed.length} more` : "";
    return element("td", {}, ...withCommas, remainder);
  },
};

// Compare two cells for sorting, where `direction` is 1 or -1. Missing values always come last.
function compareCells(first, second, direction) {
  if (first === second) return 0;
  if (first === null) return 1;
  if (second === null) return -1;
  return first > second ? direction : -direction;
}

// Replace a static table by one that can be filtered, sorted and paged, with its view kept under
// `name`. `isWanted` is a further filter, and `cellsOf` gives what to search and sort in a row.
function initTable(container, name, { isWanted = () => true, cellsOf = (row) => row } = {}) {
  const { columns } = data.tables[container.dataset.table];
  const rows = tableRows[container.dataset.table];
  const state = viewStateOf(name);
  const headings = [...container.querySelectorAll("th")];
  const renderRow = (row) =>
    element("tr", {}, ...columns.map(([, type], index) => CELL_RENDERERS[type](row[index], row)));
  const pageSize = Number(container.dataset.rowsPerPage);
  const show = pager(container, pageSize, state, (shown) =>
    container.querySelector("tbody").replaceChildren(...shown.map(renderRow)),
  );

  function matchingRows() {
    const words = state.filter.toLowerCase().split(/\s+/).filter(Boolean);
    const hasWords = (row) => {
      const text = cellsOf(row).slice(0, columns.length).join(" ").toLowerCase();
      return words.every((word) => text.includes(word));
    };
    return rows.filter((row) => isWanted(row) && (!words.length || hasWords(row)));
  }

  function update(toFirstPage) {
    let shown = matchingRows();
    if (state.order) {
      const direction = state.order === "ascending" ? 1 : -1;
      shown = shown
        .map((row) => [cellsOf(row)[state.column] ?? null, row])
        .sort(([first], [second]) => compareCells(first, second, direction))
        .map(([, row]) => row);
    }
    for (const [column, heading] of headings.entries()) {
      heading.ariaSort = column === state.column ? state.order : null;
    }
    show(shown, toFirstPage);
  }

  bindToViewState(container.querySelector("[type=search]"), state, "filter", () => update(true));
  for (const [column, heading] of headings.entries()) {
    heading.addEventListener("click", () => {
      state.order = heading.ariaSort === "ascending" ? "descending" : "ascending";
      state.column = column;
      update(true);
    });
  }
  container.querySelector(".tools").hidden = rows.length <= Math.min(pageSize, 3) && !state.filter;
  update(false);
  return { update, matchingRows };
}

// Distribution plots.

// Give a tooltip and a link to the points of a plot that has too many for an element each. The
// path moves to the point of each run that has a value, in the order of the table of runs.
function initPointPath(path) {
  const svg = path.ownerSVGElement;
  const metrics = data.tables.runs.columns.map(([heading]) => heading.split(" ")[0]);
  const column = metrics.indexOf(svg.dataset.metric);
  let points;

  function nearestRun(event) {
    points ??= [...path.getAttribute("d").matchAll(/M(\d+) (\d+)/g)];
    const screenToSvg = svg.getScreenCTM().inverse();
    const pointer = new DOMPoint(event.clientX, event.clientY).matrixTransform(screenToSvg);
    const distances = points.map(([, x, y]) => Math.hypot(x - pointer.x, y - pointer.y));
    const nearest = distances.reduce(
      (best, distance, index) => (distance < distances[best] ? index : best),
      0,
    );
    return tableRows.runs.filter((row) => row[column] !== null)[nearest];
  }

  path.addEventListener("pointermove", (event) => {
    const run = nearestRun(event);
    const tooltip = path.querySelector("title");
    tooltip.textContent = run ? `${fileName(run[0])}: ${formatNumber(run[column])}` : "";
  });
  path.addEventListener("click", (event) => {
    const run = nearestRun(event);
    if (run) location.href = imageUrl(run[0]);
  });
}

for (const container of document.querySelectorAll(".data:not(.flag-group *)")) initTable(container, container.id);
document.querySelectorAll(".all-points").forEach(initPointPath);
