"use strict";

const PAGE_ROWS = 25;
const REVIEW_COLUMNS = ["image", "code", "decision", "note", "checksum"];
const data = JSON.parse(document.getElementById("data").textContent);
const reviewKey = ({ image, code, checksum }) => [image, code, checksum].join("\t");
const reviews = new Map(data.reviews.map((each) => [reviewKey(each), each]));
const unsaved = document.getElementById("unsaved");

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const fileName = (image) => image.slice(image.lastIndexOf("/") + 1);
const escaped = (text) => encodeURIComponent(text.toWellFormed?.() ?? text).replaceAll("%2F", "/");
const address = (image) => `${escaped(image.split("/")[0])}.html#${escaped(image)}`;

function formatted(value) {
  if (value === null) return "n/a";
  const size = Math.abs(value);
  if (size >= 1e9) return value.toExponential(2);
  return size >= 1000 ? Math.round(value).toLocaleString("en") : String(+value.toPrecision(3));
}

function reviewControls(category, image, code, checksum) {
  if (category === "incomplete") return ["cannot be accepted"];
  // A review without a checksum holds for any content, until it is changed here.
  const [key, anyContent] = [reviewKey({ image, code, checksum }), reviewKey({ image, code })];
  const current = () => reviews.get(key) ?? reviews.get(anyContent);
  const labels = { "": "undecided", accept: "accepted", reject: "rejected" };
  const options = Object.entries(labels).map(([value, text]) => new Option(text, value));
  const decision = element("select", { ariaLabel: `Decision on ${code}` }, ...options);
  const note = element("input", { type: "text", placeholder: "Note", ariaLabel: "Note" });
  const show = () => {
    decision.value = current()?.decision ?? "";
    note.value = note.title = current()?.note ?? "";
  };
  const controls = element("div", { className: "review", show }, decision, note);
  controls.addEventListener("input", () => {
    reviews.delete(anyContent);
    reviews.set(key, { image, code, checksum, decision: decision.value, note: note.value });
    unsaved.textContent = "Not downloaded yet";
    // One review covers every flag of its image and code.
    for (const other of document.querySelectorAll(".review")) if (other !== controls) other.show();
  });
  show();
  return [controls];
}

const CELLS = {
  text: (value) => element("td", {}, value ?? ""),
  code: (value) => element("td", {}, element("code", {}, value)),
  number: (value) => element("td", { className: "number" }, formatted(value)),
  badge: (value) =>
    element("td", {}, element("span", { className: `badge ${value.toLowerCase()}` }, value)),
  review: (_, row) => element("td", {}, ...reviewControls(row[0], row[1], ...row.slice(-2))),
  image(value) {
    const linked = value && pages.has(value.split("/")[0]);
    const content = linked
      ? element("a", { href: address(value), title: value }, fileName(value))
      : value;
    return element("td", { className: "image-cell" }, content ?? "");
  },
};

function unpacked({ columns, rows }) {
  const isText = (at) => columns[at]?.[1] !== "number";
  return rows.map((row) => row.map((v, at) => (isText(at) && v !== null ? data.strings[v] : v)));
}

function startTable(container) {
  const { columns } = data.tables[container.dataset.table];
  const rows = tables[container.dataset.table];
  const filter = container.querySelector("[type=search]");
  const headings = [...container.querySelectorAll("th")];
  const [previous, next] = container.querySelectorAll("[data-step]");
  let [shown, first] = [rows, 0];

  function draw() {
    const lines = shown.slice(first, first + PAGE_ROWS).map((row) =>
      element("tr", {}, ...columns.map(([, type], at) => CELLS[type](row[at], row))),
    );
    container.querySelector("tbody").replaceChildren(...lines);
    container.querySelector("output").textContent = shown.length
      ? `${first + 1} to ${first + lines.length} of ${shown.length}`
      : "No row matches";
    previous.disabled = first === 0;
    next.disabled = first + PAGE_ROWS >= shown.length;
    previous.hidden = next.hidden = rows.length <= PAGE_ROWS;
  }

  function select() {
    const words = filter.value.toLowerCase().split(/\s+/).filter(Boolean);
    const text = (row) => row.slice(0, columns.length).join(" ").toLowerCase();
    shown = rows.filter((row) => words.every((word) => text(row).includes(word)));
    const at = headings.findIndex((heading) => heading.ariaSort);
    if (at >= 0) {
      const sign = headings[at].ariaSort === "ascending" ? 1 : -1;
      const order = (a, b) => (a === null) - (b === null) || sign * ((a > b) - (a < b));
      shown.sort((a, b) => order(a[at], b[at]));
    }
    first = 0;
    draw();
  }

  filter.addEventListener("input", select);
  for (const heading of headings) {
    heading.addEventListener("click", () => {
      const direction = heading.ariaSort === "ascending" ? "descending" : "ascending";
      for (const other of headings) other.ariaSort = other === heading ? direction : null;
      select();
    });
  }
  for (const button of [previous, next]) {
    button.addEventListener("click", () => {
      first += button.dataset.step * PAGE_ROWS;
      draw();
    });
  }
  container.querySelector(".tools").hidden = rows.length < 2;
  draw();
}

// The path has one move for each run with a value, in the order of the table of runs.
function linkCloud(cloud) {
  const svg = cloud.ownerSVGElement;
  const column = data.tables.runs.columns.findIndex(([name]) => name === svg.dataset.metric);
  let points;
  function nearest(event) {
    points ??= [...cloud.getAttribute("d").matchAll(/M(\d+) (\d+)/g)];
    const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
    const distances = points.map(([, x, y]) => Math.hypot(x - at.x, y - at.y));
    const best = distances.reduce((low, value, i) => (value < distances[low] ? i : low), 0);
    return tables.runs.filter((row) => row[column] !== null)[best];
  }
  cloud.addEventListener("pointermove", (event) => {
    const run = nearest(event);
    cloud.firstChild.textContent = run ? `${fileName(run[0])}: ${formatted(run[column])}` : "";
  });
  cloud.addEventListener("click", (event) => {
    const run = nearest(event);
    if (run) location.href = address(run[0]);
  });
}

// As the tables that the group level writes: one line a row, and no cell that could be a formula.
function cell(text) {
  let safe = (text || "n/a").replace(/[\x00-\x1f\x7f\x85\u2028\u2029]/g, " ");
  if (/^\s*[=+\-@]/.test(safe)) safe = `'${safe}`;
  return safe.includes('"') ? `"${safe.replaceAll('"', '""')}"` : safe;
}

function download() {
  const rows = [...reviews.values()]
    .filter((each) => each.decision || each.note)
    .map((each) => REVIEW_COLUMNS.map((column) => cell(each[column])).join("\t"));
  const text = [REVIEW_COLUMNS.join("\t"), ...rows, ""].join("\n");
  const href = URL.createObjectURL(new Blob([text], { type: "text/tab-separated-values" }));
  element("a", { href, download: "reviews.tsv" }).click();
  unsaved.textContent = "";
}

const pages = new Set(data.participants);
const tables = Object.fromEntries(
  Object.entries(data.tables).map(([name, table]) => [name, unpacked(table)]),
);
document.querySelectorAll(".data").forEach(startTable);
document.querySelectorAll(".cloud").forEach(linkCloud);
if (unsaved) {
  document.getElementById("review-tools").hidden = false;
  document.getElementById("download").addEventListener("click", download);
  addEventListener("beforeunload", (event) => unsaved.textContent && event.preventDefault());
}
