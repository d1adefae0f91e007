// Keeping the model of the reviews in the browser, and in step with the folder's other pages.

const STORE_PAGE = "logs/review_store.html";
// A store that has not answered by then is taken to be missing, until it does answer.
const STORE_TIMEOUT_MS = 2000;

class SharedReviews {
  folder = location.pathname.replace(/[^/]*$/, "");
  prefix = storagePrefix(this.folder);
  isStoredHere = true;
  isStoredForAll = true;
  hasStoresTable = false;

  // `rows` stand in for the last table if the store is missing. `redraw` follows every change.
  constructor(rows, redraw) {
    this.redraw = redraw;
    this.model = new ReviewModel(rows, (entries) => this.save(entries));
    this.model.merge(readStorage(this.prefix));
    watchStorage(() => this.model.merge(readStorage(this.prefix)) && redraw());
    addEventListener("message", (event) => {
      if (event.source === this.frame?.contentWindow) this.receive(event.data);
    });
  }

  save(entries) {
    this.isStoredHere = writeStorage(this.prefix, entries) && this.isStoredHere;
    this.send(entries);
    this.redraw();
  }

  send(entries) {
    const origin = location.protocol === "file:" ? "*" : location.origin;
    if (this.isLoaded)
      this.frame.contentWindow.postMessage({ folder: this.folder, entries }, origin);
  }

  receive({ table, entries = [], isStored = this.isStoredForAll }) {
    const hasNews = this.model.merge(entries) || isStored !== this.isStoredForAll;
    this.isStoredForAll = isStored && (this.isStoredForAll || Boolean(table));
    if (table) {
      this.model.setTable(table);
      this.hasStoresTable = true;
      this.onAnswer(true);
    }
    if (table || hasNews) this.redraw();
  }

  // Load the store afresh, as a run may have replaced it, and exchange all entries with it.
  synchronise() {
    this.exchange ??= new Promise((resolve) => {
      this.model.merge(readStorage(this.prefix));
      this.frame?.remove();
      this.isLoaded = false;
      this.onAnswer = resolve;
      this.frame = element("iframe", { hidden: true, src: `${STORE_PAGE}?${Date.now()}` });
      this.frame.addEventListener("load", () => {
        this.isLoaded = true;
        this.send([...this.model.entries]);
      });
      setTimeout(() => resolve(false), STORE_TIMEOUT_MS);
      document.body.append(this.frame);
    }).then((hasAnswered) => {
      this.exchange = null;
      this.isStoredForAll &&= hasAnswered;
    });
    return this.exchange;
  }

  // Take over what the group page of release 0.3.0 left pending on some flags.
  adoptEarlierEdits(flags) {
    const prefix = `["bids_flipqc",${JSON.stringify(`${this.folder}group.html`)},`;
    const stored = groupBy(readStorage(prefix), ([, edit]) => rowKey(asRow(edit)));
    const isNew = (flag) => stored.has(flag.key) && !this.model.entries.has(flag.key);
    const rows = flags.filter(isNew).flatMap((flag) => {
      // For a flag on the whole dataset, the key ends with the dataset's content.
      const [, edit] = stored.get(flag.key).find(([key]) => key.includes(flag.content ?? "")) ?? [];
      const { decision, note, answer } = this.model.table.reviewOf(flag);
      const isSettled = edit?.downloaded && edit.over !== JSON.stringify([decision, note, answer]);
      return edit && !isSettled ? this.model.rowsToReview(flag, asRow(edit)) : [];
    });
    this.model.edit(rows);
  }
}
