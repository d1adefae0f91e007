"use strict";

const PAGE_ROWS = 25;
const REVIEW_COLUMNS = ["image", "code", "decision", "note", "checksum"];
const data = JSON.parse(document.getElementById("data").textContent);
const reviewKey = ({ image, code, checksum }) => [image, code, checksum].join("\t");
const filed = new Map(data.reviews.map((each) => [reviewKey(each), each]));
const unsaved = document.getElementById("unsaved");

function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

const fileName = (image) => image.slice(image.lastIndexOf("/") + 1);
const escaped = (text) => encodeURIComponent(text.toWellFormed?.() ?? text).replaceAll("%2F", "/");
const address = (image) => `${escaped(image.split("/")[0])}.html#${escaped(image)}`;

const withCode = (text) =>
  text.split(/`([^`]+)`/).map((part, at) => (at % 2 ? element("code", {}, part) : part));

function formatted(value) {
  if (value === null) return "n/a";
  const size = Math.abs(value);
  if (size >= 1e9) return value.toExponential(2);
  return size >= 1000 ? Math.round(value).toLocaleString("en") : String(+value.toPrecision(3));
}

// The decisions made here, by review key. All local files may share one storage, so an item's name
// holds the page's folder and the dataset's name, and the content that was decided on.
const edits = new Map();
const itemName = (key, { checksum }) =>
  JSON.stringify(["bids_flipqc", location.pathname, data.name, key, checksum ?? data.digest]);
let forgetful = false;

// A review without a checksum holds for any content, until it is changed here.
const anyContent = ({ image, code }) => reviewKey({ image, code });
const inFile = (flag) => filed.get(reviewKey(flag)) ?? filed.get(anyContent(flag));
const gist = (review) => JSON.stringify([review?.decision ?? "", review?.note ?? ""]);

function keep(key, edit) {
  edits.set(key, edit);
  try {
    localStorage.setItem(itemName(key, edit), JSON.stringify(edit));
  } catch {
    forgetful = true;
  }
}

// Once the reviews that the page was made with say something new of a flag, they stand.
function restore() {
  try {
    for (const row of localStorage.length ? tables.flags : []) {
      const flag = { image: row[1], code: row.at(-2), checksum: row.at(-1) };
      const name = itemName(reviewKey(flag), flag);
      const edit = JSON.parse(localStorage.getItem(name));
      if (edit?.over === gist(inFile(flag))) edits.set(reviewKey(flag), edit);
      else if (edit) localStorage.removeItem(name);
    }
  } catch {
    forgetful = true;
  }
  showReviews();
}

function allReviews() {
  const reviews = new Map(filed);
  for (const [key, edit] of edits) {
    reviews.delete(anyContent(edit));
    reviews.set(key, edit);
  }
  return [...reviews.values()];
}

// One review covers every flag of its image and code.
function showReviews(except) {
  const pending = [...edits.values()].some((edit) => !edit.downloaded);
  unsaved.textContent = pending ? "Not downloaded yet" : "";
  for (const controls of document.querySelectorAll(".review")) {
    if (controls !== except) controls.show();
  }
}

function reviewControls(category, image, code, checksum) {
  if (category === "incomplete") return ["cannot be accepted"];
  const flag = { image, code, checksum };
  const current = () => edits.get(reviewKey(flag)) ?? inFile(flag);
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
    const over = gist(inFile(flag));
    keep(reviewKey(flag), { ...flag, decision: decision.value, note: note.value, over });
    showReviews(controls);
  });
  show();
  return [controls];
}

const CELLS = {
  text: (value) => element("td", {}, value ?? ""),
  advice: (value) => element("td", {}, ...withCode(value)),
  picture(ending, [, image]) {
    if (!ending) return element("td", { className: "picture" });
    const entities = image.replace(/[^_/]*$/, "");
    const picture = element("img", { loading: "lazy", alt: "The flag's key picture" });
    picture.addEventListener("error", () => picture.parentElement.remove());
    picture.src = escaped(entities + ending);
    return element("td", { className: "picture" }, element("a", { href: address(image) }, picture));
  },
  people(lines, [, count]) {
    const named = [...(lines ?? "").matchAll(/^(\S+) (.+)$/gm)].map(([, share, run]) => {
      const link = element("a", { href: address(run), title: run }, run.split("/")[0]);
      return element("span", { className: "person" }, link, ` (${share})`);
    });
    const rest = count > named.length ? ` and ${count - named.length} more` : "";
    return element("td", {}, ...named.flatMap((each) => [", ", each]).slice(1), rest);
  },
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
    const text = (row) =>
      row.filter((_, at) => columns[at] && columns[at][1] !== "picture").join(" ").toLowerCase();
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
  const rows = allReviews()
    .filter((each) => each.decision || each.note)
    .map((each) => REVIEW_COLUMNS.map((column) => cell(each[column])).join("\t"));
  const text = [REVIEW_COLUMNS.join("\t"), ...rows, ""].join("\n");
  const href = URL.createObjectURL(new Blob([text], { type: "text/tab-separated-values" }));
  element("a", { href, download: "reviews.tsv" }).click();
  for (const [key, edit] of edits) keep(key, { ...edit, downloaded: true });
  showReviews();
}

const pages = new Set(data.participants);
const tables = Object.fromEntries(
  Object.entries(data.tables).map(([name, table]) => [name, unpacked(table)]),
);
if (unsaved) restore();
document.querySelectorAll(".data").forEach(startTable);
document.querySelectorAll(".cloud").forEach(linkCloud);
if (unsaved) {
  document.getElementById("review-tools").hidden = false;
  document.getElementById("download").addEventListener("click", download);
  addEventListener("storage", restore);
  addEventListener("beforeunload", (event) => {
    if (forgetful && unsaved.textContent) event.preventDefault();
  });
}
