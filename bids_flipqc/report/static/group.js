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

function element(tag, properties = {}, ...children) {
  const created = Object.assign(document.createElement(tag), properties);
  created.append(...children);
  return created;
}

const fileName = (image) => image.slice(image.lastIndexOf("/") + 1);
const participantOf = (image) =>
  (/^(derivatives|\.\.)\//.test(image) && image.match(/(?<=\/)sub-[^/_.]+(?=[^/]*\/)/g)?.at(-1)) || image.split("/")[0];
// Python gives each byte of a name that is not UTF-8 as a lone surrogate.
const encodeCharacter = (each) =>
  /^[\ud800-\udfff]$/.test(each) ? `%${(each.charCodeAt(0) & 0xff).toString(16).toUpperCase()}` : encodeURIComponent(each);
const encodePath = (path) => [...path].map(encodeCharacter).join("").replaceAll("%2F", "/");
const imageUrl = (image) => `${encodePath(participantOf(image))}.html#${encodePath(image)}`;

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

// Show a list a page at a time, with the buttons and the <output> of a container's ".tools".
// Return a function that takes the list. `draw` is given the items of one page.
function pager(container, pageSize, draw) {
  const [previous, next] = container.querySelectorAll("[data-step]");
  let items = [];
  let first = 0;

  function update() {
    const shown = items.slice(first, first + pageSize);
    draw(shown);
    container.querySelector("output").textContent = items.length
      ? `${first + 1} to ${first + shown.length} of ${items.length}`
      : "Nothing matches";
    previous.disabled = first === 0;
    next.disabled = first + pageSize >= items.length;
    previous.hidden = next.hidden = items.length <= pageSize;
  }

  for (const button of [previous, next]) {
    button.addEventListener("click", () => {
      first += button.dataset.step * pageSize;
      update();
    });
  }
  return (newItems) => {
    [items, first] = [newItems, 0];
    update();
  };
}
