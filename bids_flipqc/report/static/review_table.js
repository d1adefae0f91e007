// Reading and writing the table of reviews, by the rules of gate/reviews.py and tables.py. A row is
// an object with a string for each column, which is empty where the file has n/a.

const REVIEW_COLUMNS = [
  "image",
  "code",
  "decision",
  "note",
  "checksum",
  "answer",
  "reviewer",
  "date",
];
// Where rows disagree, the later of these wins.
const DECISIONS = ["", "accept", "undecided", "reject"];
const MAX_ROWS_ABOVE_HEADER = 5;

// Return a text as it will be read back from a table.
function cleanCell(text) {
  const line = (text ?? "").replace(/[\x00-\x1f\x7f\x85\u2028\u2029]/g, " ").trim();
  return line.toLowerCase() === "n/a" ? "" : line;
}

const asRow = (fields) =>
  Object.fromEntries(REVIEW_COLUMNS.map((column) => [column, cleanCell(fields[column])]));
const hasContent = (row) => Boolean(row?.decision || row?.note);

// A cell is never a formula to a spreadsheet.
function formatCell(text) {
  const safe = /^'*[=+\-@]/.test(text) ? `'${text}` : text || "n/a";
  return safe.includes('"') ? `"${safe.replaceAll('"', '""')}"` : safe;
}

function formatReviews(rows) {
  const lines = rows.map((row) => REVIEW_COLUMNS.map((column) => formatCell(row[column])));
  return [REVIEW_COLUMNS, ...lines].map((cells) => `${cells.join("\t")}\n`).join("");
}

function decodeTable(bytes) {
  const isBigEndian = bytes[0] === 0xfe || (bytes[0] === 0 && bytes[1] > 0);
  const isLittleEndian = bytes[0] === 0xff || bytes[1] === 0;
  const encoding = isBigEndian ? "utf-16be" : isLittleEndian ? "utf-16le" : "utf-8";
  try {
    return new TextDecoder(encoding, { fatal: true }).decode(bytes);
  } catch {
    return new TextDecoder("windows-1252").decode(bytes);
  }
}

// Return the cells of each line. A quotation mark that does not enclose a whole cell is text.
function splitCells(text, delimiter) {
  const cell = new RegExp(
    `(?:"((?:[^"]|"")*)"|([^${delimiter}\r\n]*))(${delimiter}|\r\n?|\n|$)`,
    "gy",
  );
  const lines = [[]];
  for (const [, quoted, plain, end] of text.matchAll(cell)) {
    const content = cleanCell(quoted?.replaceAll('""', '"') ?? plain);
    lines.at(-1).push(content.replace(/^'(?='*[=+\-@])/, ""));
    if (end !== delimiter) lines.push([]);
  }
  return lines;
}

function parseRow(fields, number) {
  const row = asRow(fields);
  for (const column of ["image", "answer"]) {
    row[column] = row[column].replaceAll("\\", "/").replace(/^(\.\/)?\/*/, "");
  }
  row.decision = row.decision.toLowerCase() || (row.answer && "reject");
  row.checksum = row.checksum.toLowerCase().replace(/^sha256:/, "");
  const faults = [
    [
      !DECISIONS.includes(row.decision),
      `the decision must be accept or reject, not '${row.decision}'`,
    ],
    [!row.code, "it has a decision but no code"],
    [row.answer && row.decision !== "reject", "with an answer, the decision must be reject"],
    [!/^([0-9a-f]{64})?$/.test(row.checksum), "the checksum must be a SHA-256 or n/a"],
  ];
  const fault = row.decision && faults.find(([applies]) => applies);
  if (fault) throw new Error(`row ${number}: ${fault[1]}`);
  return row;
}

// Return the rows of a file that a spreadsheet may have saved, or throw an error with the cause.
function parseReviews(bytes) {
  const text = decodeTable(bytes).replaceAll("\0", "");
  for (const delimiter of "\t,;") {
    const lines = splitCells(text, delimiter)
      .map((cells, index) => ({ cells, number: index + 1 }))
      .filter(({ cells }) => cells.some(Boolean) && !/^(#|sep=)/i.test(cells[0]));
    for (const [index, { cells }] of lines.slice(0, MAX_ROWS_ABOVE_HEADER + 1).entries()) {
      const header = cells.map((name) => name.toLowerCase());
      if (!REVIEW_COLUMNS.slice(0, 3).every((name) => header.includes(name))) continue;
      const named = (cells) =>
        Object.fromEntries(header.map((name, column) => [name, cells[column]]));
      const rows = lines.slice(index + 1).map((line) => parseRow(named(line.cells), line.number));
      return rows.filter(hasContent);
    }
  }
  throw new Error("it must be a table with the columns image, code and decision");
}
