// The group page's overview: a grid with a row for each participant, a column for each suffix, and
// a cell for each image. One page of it is drawn at a time, with the worst participants first.

const PARTICIPANTS_PER_PAGE = 60;
const WORST_FIRST = [["flagged", "fail"], ["unverified", "unknown"], ["warned"]];
// The width of a cell, and about that of a character of a label, in pixels.
const CELL_PX = 22;
const CHARACTER_PX = 8;

function initOverview(container) {
  const { views, cells } = data.overview;
  const participants = Object.entries(data.overview.participants);
  const state = viewStateOf("overview");
  const grid = container.querySelector(".grid");
  let view = 0;

  // Warnings belong to no property, so only the view of the status marks them.
  const warningsOf = (cell) => (view ? [] : cell[3]);
  const classesOf = (cell) => [
    cell[2][view].replace("/", ""),
    ...(warningsOf(cell).length ? ["warned"] : []),
  ];

  function renderCell(label, packed) {
    const [, pathParts, values] = packed;
    const image = pathParts.join(label);
    const warnings = warningsOf(packed)
      .map((code) => `; warning: ${code}`)
      .join("");
    const text = `${fileName(image)}: ${view ? `${views[view]} ` : ""}${values[view]}${warnings}`;
    const className = ["cell", ...classesOf(packed)].join(" ");
    const cell = element("a", { className, title: text, ariaLabel: text });
    if (participantsWithPage.has(label)) cell.href = imageUrl(image);
    return cell;
  }

  function renderTable(rows, suffixes) {
    const headings = ["", ...suffixes].map((suffix) => element("th", { scope: "col" }, suffix));
    const renderRow = ([label, numbers]) => {
      const own = numbers.map((number) => cells[number]);
      const columns = suffixes.map((suffix) =>
        element("td", {}, ...own.filter(([s]) => s === suffix).map((c) => renderCell(label, c))),
      );
      return element("tr", {}, element("th", { scope: "row" }, label), ...columns);
    };
    const head = element("thead", {}, element("tr", {}, ...headings));
    return element("table", {}, head, element("tbody", {}, ...rows.map(renderRow)));
  }

  // Split a page's rows over as many tables as fit side by side.
  function draw(rows) {
    const mostCells = new Map();
    for (const [, numbers] of rows) {
      const counts = new Map();
      for (const [suffix] of numbers.map((number) => cells[number])) {
        counts.set(suffix, (counts.get(suffix) ?? 0) + 1);
        mostCells.set(suffix, Math.max(mostCells.get(suffix) ?? 0, counts.get(suffix)));
      }
    }
    let width = 40 + CHARACTER_PX * Math.max(0, ...rows.map(([label]) => label.length));
    for (const [suffix, count] of mostCells) {
      width += 10 + Math.max(CELL_PX * count, CHARACTER_PX * suffix.length);
    }
    const nTables = Math.max(1, Math.floor(grid.clientWidth / width));
    const height = Math.max(8, Math.ceil(rows.length / nTables));
    const suffixes = [...mostCells.keys()].sort();
    grid.replaceChildren();
    for (let first = 0; first < rows.length; first += height) {
      grid.append(renderTable(rows.slice(first, first + height), suffixes));
    }
  }
  const show = pager(container, PARTICIPANTS_PER_PAGE, state, draw);

  function update(toFirstPage) {
    view = Math.max(0, views.indexOf(state.view));
    container.querySelector(`[name=view][value=${views[view]}]`).checked = true;
    for (const legend of container.querySelectorAll(".legend")) {
      legend.hidden = legend.dataset.view !== views[view];
    }
    const byRank = [...WORST_FIRST, []].map(() => []);
    const wanted = state.filter.trim().toLowerCase();
    for (const row of participants.filter(([label]) => label.toLowerCase().includes(wanted))) {
      const classes = row[1].flatMap((number) => classesOf(cells[number]));
      const has = (wantedClasses) => wantedClasses.some((name) => classes.includes(name));
      byRank.at(WORST_FIRST.findIndex(has)).push(row);
    }
    show(byRank.flat(), toFirstPage);
  }

  container.hidden = false;
  container.querySelector(".tools").hidden = participants.length < 10;
  bindToViewState(container.querySelector("[type=search]"), state, "filter", () => update(true));
  container.querySelector(".tabs").addEventListener("change", (event) => {
    state.view = event.target.value;
    update(true);
  });
  update(false);
}

initOverview(document.querySelector("#overview .grid-view"));
