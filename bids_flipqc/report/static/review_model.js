// The one model of the reviews. The controls and the download are both drawn from it.
//
// It has the last table that was given to --reviews, and the *edits* made in this browser. An edit
// replaces the table's row with the same image, code and checksum for as long as it is *pending*.
// A flag's review is then looked up among these rows just as the gate will look it up.

const rowKey = ({ image, code, checksum }) => JSON.stringify([image, code, checksum]);
const lookupKey = (image, code) => `${image}\t${code.toLowerCase()}`.normalize();
const isPattern = (row) => /[*?[]/.test(row.image);
const agreeIn = (names) => (first, second) =>
  names.every((name) => (first?.[name] ?? "") === (second?.[name] ?? ""));
const decidesTheSame = agreeIn(["decision", "answer"]);
const saysTheSame = agreeIn(["decision", "answer", "note"]);
// A row without an ISO 8601 date is older than any other.
const timeOf = (row) => (/^\d{4}-\d\d-\d\d/.test(row?.date) && Date.parse(row.date)) || 0;
const newestOf = (rows) => rows.reduce((a, b) => (timeOf(b) > timeOf(a) ? b : a), rows[0]);

// Join notes, without repeating what an earlier one has.
function joinNotes(...notes) {
  return notes.filter(Boolean).reduce((joined, note) => {
    const known = joined.split("; ");
    const added = note.split("; ").filter((part) => !known.includes(part));
    return joined ? [joined, ...added].join("; ") : note;
  }, "");
}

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

  rowsNaming(flag) {
    return flag.lookupKeys.flatMap((key) => this.byFlag.get(key) ?? []);
  }

  ownRows(flag) {
    return this.rowsNaming(flag).filter((row) => ReviewTable.holdsFor(row, flag));
  }

  // Return the last review of the flag's earlier content, as `find_lapsed` in gate/reviews.py does.
  lapsedRow(flag) {
    if (this.ownRows(flag).some((row) => row.decision && row.checksum)) return undefined;
    const lapsed = this.rowsNaming(flag).filter((row) => !ReviewTable.holdsFor(row, flag));
    const decided = lapsed.filter((row) => row.decision);
    const last = timeOf(newestOf(decided));
    return bestRow(decided.filter((row) => timeOf(row) === last)) ?? lapsed[0];
  }

  patternRows(flag) {
    const covers = ({ row, image }) =>
      flag.lookupKeys.includes(lookupKey(flag.image, row.code)) &&
      image.test(flag.image.normalize());
    const rows = flag.image ? this.patterns.filter(covers).map(({ row }) => row) : [];
    return rows.filter((row) => ReviewTable.holdsFor(row, flag));
  }

  // Return a flag's review, whose decision is "accept", "reject" or empty. Its note is that of the
  // flag's own rows, and not that of a pattern or of a lapsed rejection.
  reviewOf(flag) {
    const [own, lapsed] = [this.ownRows(flag), this.lapsedRow(flag)];
    let best = bestRow([...own, ...this.patternRows(flag)]) ?? blankRow(flag);
    if (lapsed?.decision === "reject" && best.decision !== "reject")
      best = { ...lapsed, answer: "" };
    return {
      ...best,
      decision: best.decision === "undecided" ? "" : best.decision,
      note: joinNotes(...[bestRow(own), ...own].map((row) => row?.note)),
      patternNote: isPattern(best) && !own.includes(best) ? best.note : "",
    };
  }
}

// The entries are the edits by their `rowKey`, and the reviewer's name. An edit has the other
// columns of its row, where they are not empty. Its reviewer and date are those of the decision.
//   stage, changed  See review_storage.js.
//   isNote          It sets only the note, and leaves the decision to the table.
//   isSigned        It is a decision of this browser, with a date that no earlier download has.
//   pastNotes       The notes that it has replaced, which an older file must not bring back.
//   download        The time of the first download that had it. `wasPending` is as of then.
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
    // A table with the date of a decision was made from that decision's download, or a later one.
    this.lastDownloadTaken = this.edits
      .filter(([key, edit]) => edit.isSigned && timeOf(this.table.rowAt(key)) === timeOf(edit))
      .reduce((last, [, edit]) => Math.max(last, edit.download ?? 0), 0);
    const rows = this.edits
      .filter(([, edit]) => this.isWaiting(edit))
      .map(([key, edit]) => [key, this.withTable(key, edit)]);
    this.pending = new Map(rows.filter(([key, row]) => !saysTheSame(row, this.table.rowAt(key))));
    const rowsByKey = new Map(this.table.byKey);
    for (const [key, row] of this.pending) rowsByKey.set(key, [row]);
    this.current = new ReviewTable([...rowsByKey.values()].flat().filter(hasContent));
  }

  // An edit waits until a table takes in its download. From then on every table rules.
  isWaiting(edit) {
    const isOnItsWay = edit?.stage === "downloaded" && edit.download > this.lastDownloadTaken;
    return isOnItsWay || edit?.stage === "new";
  }

  givesDecision(key, edit) {
    return !edit.isNote && timeOf(edit) >= timeOf(this.table.rowAt(key));
  }

  // Return the row of a waiting edit, with any later decision and any new note of the table.
  withTable(key, edit) {
    const [own, given] = [rowOfEdit([key, edit]), this.table.rowAt(key)];
    const undecided = { ...blankRow(own), reviewer: own.reviewer };
    const decided = this.givesDecision(key, edit) ? own : (given ?? undecided);
    const isKnown = given?.note === own.note || edit.pastNotes?.includes(given?.note);
    return { ...decided, note: joinNotes(isKnown ? "" : given?.note, own.note) };
  }

  commit(entries) {
    if (this.merge(entries)) this.onChange(entries);
  }

  // Return an entry that supersedes the present one, even if the clock has been put back.
  supersede(key, entry) {
    const changed = Math.max(Date.now(), (this.entries.get(key)?.changed ?? 0) + 1);
    return [key, { ...entry, changed }];
  }

  advance(stage, isConcerned, fieldsFor = () => ({})) {
    const entries = this.edits
      .filter(([key, edit]) => isConcerned(edit, key))
      .map(([key, { action, before, ...edit }]) => [key, { ...edit, ...fieldsFor(key), stage }]);
    this.commit(entries);
  }

  // Note which edits the table has caught up with, and which were made on another dataset's content.
  settle(content) {
    const isTaken = (edit, key) =>
      !this.isWaiting(edit) || (edit.wasPending && !this.pending.has(key));
    this.advance("applied", (edit, key) => edit.stage === "downloaded" && isTaken(edit, key));
    this.advance("discarded", (edit) => content && edit.content && edit.content !== content);
  }

  markDownloaded() {
    const last = this.edits.reduce((time, [, edit]) => Math.max(time, edit.download ?? 0), 0);
    const download = Math.max(Date.now(), last + 1);
    const fieldsFor = (key) => ({ download, wasPending: this.pending.has(key) });
    this.advance("downloaded", (edit) => edit.stage === "new", fieldsFor);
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

  // Return a row's last edit, unless that was discarded.
  editAt(key) {
    const edit = this.entries.get(key);
    return edit?.stage === "discarded" ? undefined : edit;
  }

  // Return the date for a decision, which is later than any that these rows have had.
  dateAfter(rows) {
    const earlier = rows.map(rowKey).flatMap((key) => [this.table.rowAt(key), this.editAt(key)]);
    return new Date(Math.max(Date.now(), timeOf(newestOf(earlier)) + 1)).toISOString();
  }

  // Return the notes that a row has had in a table or a download.
  pastNotesAt(key) {
    const edit = this.editAt(key);
    const notes = [this.table.rowAt(key)?.note, edit?.stage !== "new" && edit?.note];
    return [...new Set([...(edit?.pastNotes ?? []), ...notes])].filter(Boolean);
  }

  // Store rows as edits. With `isUndoable`, they are one action.
  edit(rows, { isUndoable = false, stage = "new" } = {}) {
    const action = Math.max(Date.now(), this.lastAction + 1);
    const entries = rows.map(({ image, code, checksum, ...fields }) => {
      const key = rowKey({ image, code, checksum });
      const undo = isUndoable ? { action, before: this.entries.get(key) } : {};
      const all = Object.entries({ ...fields, pastNotes: this.pastNotesAt(key) });
      const filled = Object.fromEntries(all.filter(([, value]) => value && value.length !== 0));
      return this.supersede(key, { ...filled, ...undo, stage });
    });
    this.commit(entries);
  }

  // Return the edit that gives a row another note, and leaves its decision, reviewer and date.
  withNote(row, note) {
    const key = rowKey(row);
    const edit = this.editAt(key);
    if (this.isWaiting(edit) && this.givesDecision(key, edit)) {
      return { ...rowOfEdit([key, edit]), note, isSigned: edit.isSigned && edit.stage === "new" };
    }
    // The date of a withdrawn decision is kept, so that loading an older file does not restore it.
    return { ...blankRow(row), note, reviewer: row.reviewer, date: edit?.date, isNote: true };
  }

  // Return the edits that make a row the only one among its rivals.
  replacing(rivals, row) {
    const others = rivals.filter((each) => rowKey(each) !== rowKey(row));
    return [...others.map((each) => ({ ...blankRow(each), date: this.dateAfter([each]) })), row];
  }

  // Return the rows that change some fields of a flag's review, and leave it no other row.
  // `isRenewed` signs the decision anew even if it stays the same.
  rowsToReview(flag, changes, isRenewed = false) {
    const [present, own] = [this.current.reviewOf(flag), this.current.ownRows(flag)];
    const review = asRow({ ...present, ...changes });
    const signed = { ...blankRow(flag), reviewer: this.reviewer };
    if (decidesTheSame(review, present) && !isRenewed) {
      const row = this.withNote(bestRow(own) ?? signed, review.note);
      return this.replacing(own, { ...row, content: flag.content });
    }
    const lapsed = this.current.rowsNaming(flag).filter((row) => !own.includes(row));
    const isCovered =
      this.current.patternRows(flag).length || lapsed.some((row) => row.decision === "reject");
    return this.replacing(own, {
      ...signed,
      decision: review.decision || (isCovered ? "undecided" : ""),
      answer: review.decision === "reject" ? review.answer : "",
      note: review.note,
      date: this.dateAfter([flag, ...own, ...lapsed]),
      isSigned: true,
      content: flag.content,
    });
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
    this.edit([...this.pending.values()], { isUndoable: true, stage: "discarded" });
  }

  // Return the present rows on the same flag as a row of a file, with or without a checksum.
  rivalsOf(row, flagsByImage) {
    const key = lookupKey(row.image, row.code);
    const isNamed = (flag) => flag.lookupKeys.includes(key) && ReviewTable.holdsFor(row, flag);
    const flag = flagsByImage.get(row.image)?.find(isNamed);
    const fits = ({ checksum }) => !checksum || !row.checksum || checksum === row.checksum;
    const named = (this.current.byFlag.get(key) ?? []).filter(fits);
    return [...new Set([...named, ...(flag ? this.current.ownRows(flag) : [])])];
  }

  // Merge the rows of a file: the later decision wins, and both notes stay. `flags` are the page's.
  // Return how many rows were taken, how many replaced another decision, and how many gave way.
  load(rows, flags) {
    const counts = { taken: 0, replaced: 0, older: 0 };
    const [edits, file] = [[], new ReviewTable(rows)];
    const flagsByImage = groupBy(flags, (flag) => flag.image);
    for (const [key, sameKey] of file.byKey) {
      const row = bestRow(sameKey);
      // Among the file's own rows the gate's order of precedence holds.
      const isRival = (each) => rowKey(each) === key || !file.byKey.has(rowKey(each));
      const rivals = this.rivalsOf(row, flagsByImage).filter(isRival);
      const [present, keys] = [bestRow(rivals), [key, ...rivals.map(rowKey)]];
      // A decision that was withdrawn has left only its edit.
      const decisions = [present?.decision && present, ...keys.map((each) => this.editAt(each))];
      const lastTime = timeOf(newestOf(decisions));
      const differs = Boolean(row.decision) && !decidesTheSame(row, present);

      const known = keys.flatMap((each) => this.pastNotesAt(each));
      const ownNote = joinNotes(...[present, ...rivals].map((each) => each?.note));
      const news = sameKey.map((each) => each.note).filter((note) => !known.includes(note));
      const note = joinNotes(ownNote, ...news);
      if (differs && timeOf(row) >= lastTime) {
        // The same date on another decision means that the row was edited by hand.
        const date = lastTime && timeOf(row) === lastTime ? this.dateAfter([row]) : row.date;
        edits.push(...this.replacing(rivals, { ...row, note, date }));
        counts.taken += 1;
        if (present?.decision) counts.replaced += 1;
        continue;
      }
      if (differs) counts.older += 1;
      if (note !== ownNote) {
        edits.push(this.withNote(present ?? row, note));
        counts.taken += 1;
      }
    }
    this.edit(edits, { isUndoable: true });
    return counts;
  }

  // Return another review of a flag than the present one, if there is one, and its source.
  overruled(flag) {
    const [edit, present] = [this.entries.get(flag.key), this.current.reviewOf(flag)];
    const lapsed = this.current.lapsedRow(flag);
    const ofEdit = edit?.isNote ? { ...present, note: edit.note } : edit;
    const others = {
      browser: ofEdit && new ReviewTable([rowOfEdit([flag.key, ofEdit])]).reviewOf(flag),
      table: this.table.reviewOf(flag),
    };
    const differs = ([source, review]) =>
      (hasContent(review) || (source === "browser" && review && edit.isSigned)) &&
      !(decidesTheSame(review, present) && present.note.includes(review.note));
    const [source, review] = Object.entries(others).find(differs) ?? [];
    if (review) return { source, review };
    return lapsed && lapsed.decision !== "undecided" ? { source: "lapsed", review: lapsed } : null;
  }
}
