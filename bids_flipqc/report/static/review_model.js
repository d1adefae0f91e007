// The one model of the reviews. The controls and the download are both drawn from it.
//
// It has the last table that was given to --reviews, and the *edits* made in this browser. An edit
// replaces the table's row with the same image, code and checksum for as long as it is *pending*.
// A flag's review is then looked up among these rows just as the gate will look it up.

const rowKey = ({ image, code, checksum }) => JSON.stringify([image, code, checksum]);
const lookupKey = (image, code) => `${image}\t${code.toLowerCase()}`.normalize();
const isPattern = (row) => /[*?[]/.test(row.image);
const saysTheSame = (first, second) =>
  ["decision", "note", "answer"].every((name) => (first?.[name] ?? "") === (second?.[name] ?? ""));
// NaN, which is neither earlier nor later than anything, unless the row has an ISO 8601 date.
const timeOf = (row) => (/^\d{4}-\d\d-\d\d/.test(row?.date) ? Date.parse(row.date) : NaN);
const newestTime = (rows) =>
  rows.map(timeOf).reduce((newest, time) => (time > newest ? time : newest), 0) || NaN;

function rowOfEdit([key, edit]) {
  const [image, code, checksum] = JSON.parse(key);
  return asRow({ ...edit, image, code, checksum });
}

const blankRow = ({ image, code, checksum }) => asRow({ image, code, checksum });

// Make a flag from the values of `review_fields` in flag_tables.py. A gap has no code.
function makeFlag([image, code, checksum, otherCodes, imageChecksumStart, answers]) {
  const flag = { image: image ?? "", code, checksum, imageChecksumStart, answers };
  const codes = code ? [code, ...JSON.parse(otherCodes)] : [];
  return {
    ...flag,
    key: rowKey(flag),
    lookupKeys: codes.map((each) => lookupKey(flag.image, each)),
  };
}

// Translate a pattern as Python's fnmatch does, so that * also matches a slash.
function globToRegExp(pattern) {
  const translate = (token) => {
    if (token.length === 1) return { "*": ".*", "?": "." }[token] ?? `\\${token}`;
    return (
      token
        .slice(0, -1)
        .replace(/(?!^)[\\^[\]]/g, "\\$&")
        .replace(/^\[!/, "[^") + "]"
    );
  };
  const tokens = /\[!?\]?[^\]]*\](?<!\[!?\])|[*?.+^$(){}|[\]\\]/g;
  try {
    return new RegExp(
      `^${pattern.normalize().replaceAll("**/", "*").replace(tokens, translate)}$`,
      "su",
    );
  } catch {
    // A range that runs backwards matches nothing.
    return /(?!)/;
  }
}

// Return the row that overrules the others, as `_precedence` in gate/reviews.py decides.
function bestRow(rows) {
  const rank = (row) =>
    [
      Boolean(row.decision),
      !isPattern(row),
      DECISIONS.indexOf(row.decision),
      Boolean(row.answer),
      Boolean(row.checksum),
    ]
      .map(Number)
      .join("");
  return rows.reduce((best, row) => (rank(row) > rank(best) ? row : best), rows[0]);
}

function groupBy(items, keyOf) {
  const groups = new Map();
  for (const item of items) {
    const key = keyOf(item);
    if (groups.has(key)) groups.get(key).push(item);
    else groups.set(key, [item]);
  }
  return groups;
}

// A table of reviews, as `Reviews` in gate/reviews.py.
class ReviewTable {
  constructor(rows) {
    this.rows = rows;
    this.byKey = groupBy(rows, rowKey);
    this.byFlag = groupBy(rows, (row) => lookupKey(row.image, row.code));
    this.patterns = rows
      .filter((row) => row.decision && isPattern(row))
      .map((row) => ({ row, image: globToRegExp(row.image) }));
  }

  rowAt(key) {
    return bestRow(this.byKey.get(key) ?? []);
  }

  // Releases 0.1.0 and 0.2.0 wrote the checksum of the image alone.
  static holdsFor({ checksum }, flag) {
    const isOfImage = flag.imageChecksumStart && checksum.startsWith(flag.imageChecksumStart);
    return !checksum || checksum === flag.checksum || isOfImage;
  }

  ownRows(flag) {
    const rows = flag.lookupKeys.flatMap((key) => this.byFlag.get(key) ?? []);
    return rows.filter((row) => ReviewTable.holdsFor(row, flag));
  }

  patternRows(flag) {
    const covers = ({ row, image }) =>
      flag.lookupKeys.includes(lookupKey(flag.image, row.code)) &&
      image.test(flag.image.normalize());
    const rows = flag.image ? this.patterns.filter(covers).map(({ row }) => row) : [];
    return rows.filter((row) => ReviewTable.holdsFor(row, flag));
  }

  // Return a flag's review, whose decision is "accept", "reject" or empty.
  reviewOf(flag) {
    const own = this.ownRows(flag);
    const best = bestRow([...own, ...this.patternRows(flag)]) ?? blankRow(flag);
    const note = own.find((row) => !row.decision)?.note ?? "";
    return {
      ...best,
      decision: best.decision === "undecided" ? "" : best.decision,
      note: own.includes(best) ? best.note || note : note || best.note,
    };
  }
}

// The entries are the edits by their `rowKey`, and the reviewer's name. An edit has the other
// columns of its row, where they are not empty, and:
//   stage, changed  See review_storage.js.
//   content         For a flag on the whole dataset, which has no checksum of it, that content.
//   action, before  Until the download: the action on many rows that made it, and what it replaced.
class ReviewModel {
  entries = new Map();

  // `onChange` is given the entries that this page has changed.
  constructor(rows, onChange) {
    this.onChange = onChange;
    this.setTable(rows);
  }

  setTable(rows) {
    this.table = new ReviewTable(rows.map(asRow));
    this.newestTime = newestTime(this.table.rows);
    this.update();
  }

  // Take in another copy's entries, and return whether any was news.
  merge(entries) {
    const news = entries.filter(([key, entry]) => isNewer(entry, this.entries.get(key)));
    for (const [key, entry] of news) this.entries.set(key, entry);
    if (news.length) this.update();
    return news.length > 0;
  }

  get edits() {
    return [...this.entries].filter(([key]) => key !== "reviewer");
  }

  update() {
    this.pending = new Map(this.edits.filter(([key, edit]) => this.isPending(key, edit)));
    const rowsByKey = new Map(this.table.byKey);
    for (const [key, edit] of this.pending) rowsByKey.set(key, [rowOfEdit([key, edit])]);
    this.current = new ReviewTable([...rowsByKey.values()].flat().filter(hasContent));
  }

  // An edit waits until a table holds it. From then on the table rules, unless its dates show
  // that it is an older one.
  isPending(key, edit) {
    const row = this.table.rowAt(key);
    if (edit.stage === "discarded" || saysTheSame(edit, row)) return false;
    if (edit.stage === "new") return true;
    // A row that is as recent as the edit was changed after the download.
    if (edit.stage === "downloaded") return !(timeOf(row) >= timeOf(edit));
    const tableTime = row ? timeOf(row) || this.newestTime : this.newestTime || 0;
    return tableTime < timeOf(edit);
  }

  commit(entries) {
    if (this.merge(entries)) this.onChange(entries);
  }

  // Return an entry that supersedes the present one, even if the clock has been put back.
  supersede(key, entry) {
    const changed = Math.max(Date.now(), (this.entries.get(key)?.changed ?? 0) + 1);
    return [key, { ...entry, changed }];
  }

  advance(stage, isConcerned) {
    const edits = this.edits.filter(([key, edit]) => isConcerned(edit, key));
    this.commit(edits.map(([key, { action, before, ...edit }]) => [key, { ...edit, stage }]));
  }

  // Note which edits the table has caught up with, and which were made on another dataset's content.
  settle(content) {
    this.advance("applied", (edit, key) => edit.stage === "downloaded" && !this.pending.has(key));
    this.advance("discarded", (edit) => content && edit.content && edit.content !== content);
  }

  markDownloaded() {
    this.advance("downloaded", (edit) => edit.stage === "new");
  }

  get needsDownload() {
    return this.edits.some(([, edit]) => edit.stage === "new");
  }

  get reviewer() {
    return this.entries.get("reviewer")?.name ?? "";
  }

  set reviewer(name) {
    this.commit([this.supersede("reviewer", { name: cleanCell(name) })]);
  }

  // Return the date for a change to a row, which is later than any that the row has had.
  dateFor(key) {
    const earlier = [this.table.rowAt(key), this.entries.get(key)].map((row) => timeOf(row) || 0);
    return new Date(Math.max(Date.now(), Math.max(...earlier) + 1)).toISOString();
  }

  // Store rows as edits. With `isUndoable`, they are one action.
  edit(rows, { isUndoable = false, stage = "new" } = {}) {
    const action = Math.max(Date.now(), this.lastAction + 1);
    const entries = rows.map(({ image, code, checksum, ...fields }) => {
      const key = rowKey({ image, code, checksum });
      const undo = isUndoable ? { action, before: this.entries.get(key) } : {};
      const filled = Object.fromEntries(Object.entries(fields).filter(([, value]) => value));
      return this.supersede(key, { ...filled, ...undo, stage });
    });
    this.commit(entries);
  }

  // Return the rows that change some fields of a flag's review, and leave it no other row.
  rowsToReview(flag, changes) {
    const review = { ...this.current.reviewOf(flag), ...changes };
    const isCovered = this.current.patternRows(flag).length > 0;
    const row = asRow({
      ...blankRow(flag),
      decision: review.decision || (isCovered ? "undecided" : ""),
      answer: review.decision === "reject" ? review.answer : "",
      note: review.note,
      reviewer: this.reviewer || ("decision" in changes ? "" : review.reviewer),
    });
    const others = this.current.ownRows(flag).filter((each) => rowKey(each) !== flag.key);
    return [...others.map(blankRow), { ...row, content: flag.content }].map((each) => ({
      ...each,
      date: this.dateFor(rowKey(each)),
    }));
  }

  get lastAction() {
    return this.edits.reduce((last, [, edit]) => Math.max(last, edit.action ?? 0), 0);
  }

  // Undo the last action, but for the rows that were changed again since.
  undo() {
    const last = this.lastAction;
    const made = this.edits.filter(([, edit]) => edit.action === last);
    this.commit(
      made.map(([key, edit]) => this.supersede(key, edit.before ?? { stage: "discarded" })),
    );
  }

  discardPending() {
    this.edit([...this.pending].map(rowOfEdit), { isUndoable: true, stage: "discarded" });
  }

  // Merge the rows of a file. Return how many were taken, and how many gave way to later work.
  load(rows) {
    const counts = { taken: 0, older: 0 };
    const [taken, fileTime] = [[], newestTime(rows)];
    for (const [key, sameKey] of groupBy(rows, rowKey)) {
      const row = bestRow(sameKey);
      const present = this.pending.get(key) ?? this.table.rowAt(key);
      if (saysTheSame(row, present)) continue;
      // A row that was withdrawn has left only its edit.
      const edit = this.entries.get(key);
      const lastTime = newestTime([present, edit?.stage === "discarded" ? null : edit]);
      const time = timeOf(row) || fileTime;
      const isOlder = time ? time < lastTime : present?.stage === "new";
      counts[isOlder ? "older" : "taken"] += 1;
      // The same date on another decision means that the row was edited by hand.
      const date = timeOf(row) === timeOf(present) ? this.dateFor(key) : row.date;
      if (!isOlder) taken.push({ ...row, date });
    }
    this.edit(taken, { isUndoable: true });
    return counts;
  }

  // Return the review of a flag that the present one overrules, if there is one, and its source.
  overruled(flag) {
    const edit = this.entries.get(flag.key);
    const present = this.current.reviewOf(flag);
    const ofEdit = new ReviewTable(edit ? [rowOfEdit([flag.key, edit])] : []);
    return [ofEdit, this.table]
      .map((source) => ({ review: source.reviewOf(flag), isFromTable: source === this.table }))
      .find(({ review }) => hasContent(review) && !saysTheSame(review, present));
  }
}
