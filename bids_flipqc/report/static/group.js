// What the group page's scripts share: the data that group.py embeds, text and links.

const data = JSON.parse(document.getElementById("data").textContent);
const participantsWithPage = new Set(data.participants);
const tableRows = Object.fromEntries(
  Object.entries(data.tables).map(([name, table]) => [name, unpackRows(table)]),
);

// Return a table's rows with their text restored. Each text is stored as an index into data.strings.
function unpackRows({ columns, rows }) {
  const isText = (value, index) => value !== null && columns[index]?.[1] !== "number";
  return rows.map((row) =>
    row.map((value, index) => (isText(value, index) ? data.strings[value] : value)),
  );
}

// Text and links. These match the template filters in html.py.

const fileName = (image) => image.slice(image.lastIndexOf("/") + 1);
const participantOf = (image) =>
  (/^(derivatives|\.\.)\//.test(image) && image.match(/(?<=\/)sub-[^/_.]+(?=[^/]*\/)/g)?.at(-1)) || image.split("/")[0];
// Python gives each byte of a name that is not UTF-8 as a lone surrogate.
const encodeCharacter = (each) =>
  /^[\ud800-\udfff]$/.test(each) ? `%${(each.charCodeAt(0) & 0xff).toString(16).toUpperCase()}` : encodeURIComponent(each);
const encodePath = (path) => [...path].map(encodeCharacter).join("").replaceAll("%2F", "/");
const imageUrl = (image) => `${encodePath(participantOf(image))}.html#${encodePath(image)}`;
const flagUrl = (image, code) => imageUrl(image) + (code ? encodePath(`:${code}`) : "");

// Return nodes for a text in which backticks enclose commands.
const withCode = (text) =>
  text.split(/`([^`]+)`/).map((part, index) => (index % 2 ? element("code", {}, part) : part));

function formatNumber(value) {
  if (value === null) return "n/a";
  const magnitude = Math.abs(value);
  if (magnitude >= 1e9) return value.toExponential(2);
  if (magnitude >= 1000) return Math.round(value).toLocaleString("en");
  return String(Number(value.toPrecision(3)));
}

// How the page is being viewed: its filters, orders, pages and open sections. This is kept for the
// tab, so that the page looks the same on the way back from a participant's.

const VIEW_STATE_KEY = `bids_flipqc view ${location.pathname}`;
const viewState = {};
const viewStateOf = (name) => (viewState[name] ??= {});

// Without a session storage, the view starts afresh each time.
try {
  Object.assign(viewState, JSON.parse(sessionStorage.getItem(VIEW_STATE_KEY)));
} catch {}
addEventListener("pagehide", () => {
  for (const details of document.querySelectorAll("details[id]")) viewStateOf("open")[details.id] = details.open;
  try {
    sessionStorage.setItem(VIEW_STATE_KEY, JSON.stringify(viewState));
  } catch {}
});
for (const details of document.querySelectorAll("details[id]")) {
  details.open = viewStateOf("open")[details.id] ?? details.open;
}

// Show `state[name]` in a field or a menu, and keep what the user puts there.
function bindToViewState(control, state, name, onChange) {
  control.value = state[name] ??= control.value;
  control.addEventListener(control.matches("select") ? "change" : "input", () => {
    state[name] = control.value;
    onChange();
  });
}

// Show a list a page at a time, with the buttons and the <output> of a container's ".tools".
// Return a function that takes the list, and whether to go to its first page. `draw` is given the
// items of one page, and `state` keeps the page.
function pager(container, pageSize, state, draw) {
  const [previous, next] = container.querySelectorAll("[data-step]");
  let items = [];

  function update() {
    const lastPage = Math.max(0, Math.ceil(items.length / pageSize) - 1);
    const first = Math.min(state.page ?? 0, lastPage) * pageSize;
    const shown = items.slice(first, first + pageSize);
    draw(shown);
    container.querySelector("output").textContent = items.length
      ? `${first + 1} to ${first + shown.length} of ${items.length}`
      : "Nothing matches";
    previous.onclick = () => goTo(first / pageSize - 1);
    next.onclick = () => goTo(first / pageSize + 1);
    previous.disabled = first === 0;
    next.disabled = first + pageSize >= items.length;
    previous.hidden = next.hidden = items.length <= pageSize;
  }

  // Paper has no next page to turn to.
  addEventListener("beforeprint", () => {
    draw(items);
    const filter = state.filter ? `, which match "${state.filter}"` : "";
    container.querySelector("output").textContent = `${items.length} listed${filter}`;
  });
  addEventListener("afterprint", update);

  function goTo(page) {
    state.page = page;
    update();
  }

  return (newItems, toFirstPage) => {
    items = newItems;
    goTo(toFirstPage ? 0 : state.page);
  };
}
